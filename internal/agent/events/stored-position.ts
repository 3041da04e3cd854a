import { join } from 'node:path';
import { invalid } from '../../lib/errors.js';
import type { StoredFiles } from '../../lib/files/stored-files.js';

const LOST = 'Events that were fired while this agent was down are not delivered to it: fire them again if need be';

/** The index of the last event that an agent saw before it stopped, and the file that stores it. */
export interface StoredPosition {
  readonly file: string | undefined;
  readonly index: number | undefined;
}

export async function readPosition(dataDir: string | undefined, files: StoredFiles): Promise<StoredPosition> {
  const file = dataDir && join(dataDir, 'event-index');
  return { file, index: file ? await files.read(file, parseIndex, LOST) : undefined };
}

function parseIndex(text: string): number | undefined {
  if (!/^\d+\s*$/.test(text) || !Number.isSafeInteger(Number(text))) throw invalid('it holds no index');
  return Number(text) || undefined;
}
