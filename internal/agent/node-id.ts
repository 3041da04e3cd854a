import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { readIfPresent, writeDurably } from '../lib/durable-file.js';
import { invalid } from '../lib/errors.js';
import { isUuid } from '../lib/uuid.js';
import type { DataDirectory } from '../storage/data-directory.js';

/** The configured ID, or the one that this directory's server had before, or a new one. */
export async function readNodeId(
  directory: DataDirectory | undefined,
  configured: string | undefined,
): Promise<string> {
  const stored = directory && (await readIfPresent(join(directory.path, 'node-id')))?.trim().toLowerCase();
  if (directory && stored !== undefined && !isUuid(stored)) throw directory.damaged('its "node-id" file holds no UUID');
  const id = configured ?? stored ?? randomUUID();
  // The other servers know its etcd member by this.
  if (directory?.backend === 'etcd' && stored === undefined) throw directory.damaged('its "node-id" file is missing');
  if (directory?.backend === 'etcd' && id !== stored)
    throw invalid(`node_id cannot be changed on a server of a cluster: it is ${stored}`);
  return id;
}

export function saveNodeId(directory: DataDirectory, id: string): Promise<void> {
  return writeDurably(join(directory.path, 'node-id'), id);
}
