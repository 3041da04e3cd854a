import { mkdir, readdir, rm, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf, PraetorError, systemCodeOf } from '../lib/errors.js';
import { type ShortPath, type ShortPathRoots, shortPathTo } from './short-path.js';

// etcd takes a socket's path from the host and port of a URL, relative to its working directory.
export const ETCD_CLIENT_SOCKET = 'client:0';
export const ETCD_PEER_SOCKET = 'peer:0';
export const RPC_SOCKET = 'rpc';
export const AGENT_SOCKET = 'agents';

/**
 * What a connection to the server port is for: etcd's peer traffic, calls between servers, the requests of a client
 * agent or of another datacenter, or a client agent's request for a certificate.
 */
export const CHANNELS = ['raft', 'rpc', 'agent', 'enrol'] as const;

export type Channel = (typeof CHANNELS)[number];

/** The local socket that leads to another server. It has the same name on every server. */
export function socketTo(id: string, channel: Channel): string {
  return channel === 'raft' ? `${id}:0` : `${id}.rpc`;
}

/** The private folder with a server's Unix sockets. */
export class RunDirectory {
  private constructor(
    readonly path: string,
    private readonly short: ShortPath,
  ) {}

  static async create(dataDir: string, roots?: ShortPathRoots): Promise<RunDirectory> {
    const path = join(dataDir, 'run');
    await removeSockets(path);
    await mkdir(path, { mode: 0o700 }).catch((cause: unknown) => {
      const reason = systemCodeOf(cause) === 'EEXIST' ? 'something else has that name' : messageOf(cause);
      throw new PraetorError('failed_precondition', `${path} is needed for sockets: ${reason}`, { cause });
    });
    return new RunDirectory(path, await shortPathTo(path, roots));
  }

  /** A name for it that is short enough for sockets. */
  get shortPath(): string {
    return this.short.path;
  }

  socket(name: string): string {
    return `${this.shortPath}/${name}`;
  }

  async close(): Promise<void> {
    await this.short.release();
    await removeSockets(this.path);
  }
}

/** The folder is removed too, unless it holds other files. */
async function removeSockets(path: string): Promise<void> {
  const entries = await readdir(path, { withFileTypes: true }).catch(() => []);
  if (!entries.every((entry) => entry.isSocket())) return;
  for (const { name } of entries) await rm(join(path, name), { force: true });
  await rmdir(path).catch(() => {});
}
