// Addresses and ports that no test in another process has.
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, rmdirSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const claims = [];
process.on('exit', () => {
  for (const path of claims) rmdirSync(path);
});

/** The first three numbers of 254 loopback addresses. */
export const ownSubnet = () => claim(() => `127.${randomInt(1, 255)}.${randomInt(1, 255)}`);

/** For a program that cannot be told to take any free port. It lies below those that the system hands out. */
export async function freePort() {
  for (;;) {
    const port = claim(() => randomInt(23_000, 32_000));
    const server = createServer().listen(port, '127.0.0.1');
    try {
      await once(server, 'listening');
      await once(server.close(), 'close');
      return port;
    } catch (error) {
      if (error.code !== 'EADDRINUSE') throw error;
    }
  }
}

/** Draws until it has a value that no other process holds, and holds that until this one ends. */
function claim(draw) {
  for (;;) {
    const value = draw();
    const path = join(tmpdir(), `praetor-claim-${value}`);
    try {
      mkdirSync(path);
      claims.push(path);
      return value;
    } catch (error) {
      if (error.code !== 'EEXIST') throw error;
    }
  }
}
