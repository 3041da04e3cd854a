import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { invalid, PraetorError } from '../lib/errors.js';
import { writeDurably } from '../lib/files/durable-file.js';
import { readStored } from '../lib/files/stored-files.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { isUuid } from '../lib/text/uuid.js';
import type { DataDirectory } from '../storage/data-directory.js';

/**
 * The configured ID, or the one that this directory's agent had before, or a new one. A damaged file is never set
 * aside, because the agent would come back as another node under the same name.
 */
export async function readNodeId(
  directory: DataDirectory | undefined,
  configured: string | undefined,
  log: Logger,
): Promise<string> {
  if (!directory) return configured ?? randomUUID();
  const path = pathIn(directory);
  const stored = (await readStored(path))?.trim().toLowerCase();
  // The other servers know a managed etcd member by this ID.
  const isFixed = directory.backend === 'etcd';
  if (stored === undefined ? isFixed : !isUuid(stored)) {
    const fault = stored === undefined ? 'is missing' : 'is damaged: it holds no UUID';
    const otherwise = isFixed
      ? 'empty the data directory, so that it joins as a new server'
      : 'delete the file, so that the node takes a new ID or that of node_id';
    throw new PraetorError(
      'failed_precondition',
      `${path} ${fault}. Write this node's ID into it, which /v1/catalog/nodes shows on any other agent, or ${otherwise}`,
    );
  }
  const id = configured ?? stored ?? randomUUID();
  if (isFixed && id !== stored) throw invalid(`node_id cannot be changed on a server of a cluster: it is ${stored}`);
  if (directory.backend && !stored && !configured)
    log.warn({ file: path, id }, `${path} is missing, so this server takes a new node ID`);
  return id;
}

/** An unchanged file is not written again, so a power cut during a restart cannot touch it. */
export async function saveNodeId(directory: DataDirectory, id: string): Promise<void> {
  const path = pathIn(directory);
  if ((await readStored(path)) !== id) await writeDurably(path, id);
}

function pathIn(directory: DataDirectory): string {
  return join(directory.path, 'node-id');
}
