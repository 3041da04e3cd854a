import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../lib/errors.js';
import { type ServerOptions, startServer } from './embedded.js';
import type { Server } from './server.js';

/** Starts a real server for a test: in memory, on a free HTTP port, with no gRPC port unless one is asked for. */
export async function startTestServer(options: ServerOptions = {}): Promise<Server & { readonly url: string }> {
  const config = `log_level = "error"\n${options.config ?? ''}`;
  const server = await startServer({ ...options, config, ports: { http: 0, grpc: -1, ...options.ports } });
  return { ...server, url: `http://${server.addresses.http[0]}` };
}

/** Calls `probe` until it returns something truthy without throwing, and resolves to that. */
export async function waitFor<T>(
  probe: () => T | Promise<T>,
  timeoutMs = 10_000,
): Promise<Exclude<NonNullable<T>, false>> {
  const deadline = performance.now() + timeoutMs;
  for (let pause = 1; ; pause = Math.min(50, pause * 2)) {
    let outcome: string;
    try {
      const value = await probe();
      if (value) return value as Exclude<NonNullable<T>, false>;
      outcome = `returned ${value}`;
    } catch (error) {
      outcome = `threw: ${messageOf(error)}`;
    }
    if (performance.now() > deadline) throw new Error(`waited ${timeoutMs} ms for ${probe}, which last ${outcome}`);
    await sleep(pause);
  }
}
