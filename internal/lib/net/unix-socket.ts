import { once } from 'node:events';
import { chmod, chown, lstat, rm, stat } from 'node:fs/promises';
import { connect, type Server } from 'node:net';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { quote, systemCodeOf } from '../errors.js';

/** The user and the group are names or numeric IDs. An empty one stays that of the process. */
export interface SocketPermissions {
  readonly user: string;
  readonly group: string;
  readonly mode: number;
}

/** Binds a server to a path. Its callers count as those of 127.0.0.1, since they are on this machine. */
export async function listenOnSocket(
  server: Server,
  path: string,
  { user, group, mode }: SocketPermissions,
): Promise<void> {
  const [uid, gid] = [await idOf('passwd', user), await idOf('group', group)];
  // Node.js would report a missing folder as a lack of permission.
  await stat(dirname(path)).catch(() => Promise.reject(new Error('its folder does not exist, or cannot be entered')));
  await removeStale(path);
  server.prependListener('connection', (socket) =>
    Object.defineProperty(socket, 'remoteAddress', { value: '127.0.0.1' }),
  );
  await once(server.listen({ path, backlog: 8192 }), 'listening');
  try {
    await chown(path, uid, gid);
    await chmod(path, mode);
  } catch (error) {
    server.close();
    throw error;
  }
}

/** A process that was killed leaves its socket behind. Nothing else is removed. */
async function removeStale(path: string): Promise<void> {
  const found = await lstat(path).catch(() => undefined);
  if (!found) return;
  if (!found.isSocket()) throw new Error('a file is there that is not a socket');
  const probe = connect(path);
  const failure = await once(probe, 'connect').then(() => undefined, systemCodeOf);
  probe.destroy();
  if (failure !== 'ECONNREFUSED') throw new Error('another program listens there');
  await rm(path);
}

/** For chown, -1 means no change. */
async function idOf(database: 'passwd' | 'group', name: string): Promise<number> {
  if (/^\d*$/.test(name)) return name === '' ? -1 : Number(name);
  const { execFile } = await import('node:child_process');
  const found = await promisify(execFile)('getent', [database, name]).catch(() => undefined);
  const id = found?.stdout.split(':')[2];
  if (!id) throw new Error(`this machine has no ${database === 'group' ? 'group' : 'user'} ${quote(name)}`);
  return Number(id);
}
