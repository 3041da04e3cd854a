import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { readIfPresent, writeDurably } from '../lib/durable-file.js';
import { isUuid } from '../lib/uuid.js';
import type { DataDirectory } from '../storage/data-directory.js';

/** The ID that this directory's server had before, or a new one. */
export async function readNodeId(directory: DataDirectory | undefined): Promise<string> {
  const text = directory && (await readIfPresent(join(directory.path, 'node-id')));
  if (!directory || text === undefined) return randomUUID();
  if (!isUuid(text.trim())) throw directory.damaged('its "node-id" file holds no UUID');
  return text.trim().toLowerCase();
}

export function saveNodeId(directory: DataDirectory, id: string): Promise<void> {
  return writeDurably(join(directory.path, 'node-id'), id);
}
