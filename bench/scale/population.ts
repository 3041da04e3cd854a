import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import type { System } from '../systems.js';
import { fill as fillCatalog, NODES, names } from '../workloads/catalog.js';
import { fill as fillKv } from '../workloads/kv.js';

export interface Size {
  readonly keys: number;
  readonly instances: number;
  readonly parked: number;
}

export const FULL: Size = { keys: 1_000_000, instances: 100_000, parked: 10_000 };
export const TENTH: Size = { keys: 100_000, instances: 10_000, parked: 1000 };

/** Fills a system, and parks queries that no workload wakes. Resolves to a function that ends those. */
export async function populate(system: System, { keys, instances, parked }: Size): Promise<() => void> {
  await fillKv(system, keys);
  await fillCatalog(system, names(instances / NODES));
  const { hostname, port } = new URL(system.httpUrl);
  const sockets: Socket[] = [];
  while (sockets.length < parked) {
    const n = sockets.length;
    const path = [`kv/idle/${n}?`, `kv/idle/${n}/?recurse&`, `health/service/idle-${n}?`][n % 3];
    const request = `GET /v1/${path}index=${2 ** 40}&wait=10m HTTP/1.1\r\nHost: bench\r\n\r\n`;
    const socket = connect(Number(port), hostname);
    sockets.push(socket.on('data', () => socket.write(request)));
    await once(socket, 'connect');
    socket.write(request);
  }
  return () => {
    for (const socket of sockets) socket.destroy();
  };
}
