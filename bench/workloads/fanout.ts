import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Workload, withLatencies } from '../workload.js';

const PARKED = 5000;
/** Neither system says when a query has parked. An early answer fails the run, and a late one only counts against it. */
const SETTLE_MS = 1500;

/** From one PUT until the last of the parked queries has its value. Plain sockets keep the client's share small. */
export const fanout: Workload = {
  unit: 'ms',
  peers: ['consul'],
  async measure({ name, httpUrl }) {
    const url = new URL(`${httpUrl}/v1/kv/fanout`);
    const value = `new-${Date.now()}`;
    await (await fetch(url, { method: 'PUT', body: 'old' })).text();
    const index = (await fetch(url)).headers.get('x-consul-index');
    const sockets: Socket[] = [];
    try {
      const arrivals: Promise<number>[] = [];
      while (sockets.length < PARKED) {
        const socket = connect(Number(url.port), url.hostname).setEncoding('latin1');
        sockets.push(socket);
        await once(socket, 'connect');
        socket.write(`GET ${url.pathname}?raw&index=${index}&wait=30s HTTP/1.1\r\nHost: bench\r\n\r\n`);
        arrivals.push(
          once(socket, 'data').then(([answer]: string[]) => (answer?.endsWith(value) ? performance.now() : Number.NaN)),
        );
      }
      await sleep(SETTLE_MS);
      const start = performance.now();
      await (await fetch(url, { method: 'PUT', body: value })).text();
      const latencies = (await Promise.all(arrivals)).map((time) => time - start);
      if (latencies.some(Number.isNaN)) throw new Error(`${name} answered a parked query without the new value`);
      return withLatencies(Math.max(...latencies), latencies);
    } finally {
      for (const socket of sockets) socket.destroy();
    }
  },
};
