// Takes over from a Consul agent whose data directory this agent was started on. It only reads Consul's files.
import { createHash } from 'node:crypto';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { create } from '@bufbuild/protobuf';
import { LocalServiceSchema } from '../../../gen/praetor/agent/v1/local_pb.js';
import type { Definitions } from '../../config/local-definitions.js';
import { keyOfCheck, keyOfService } from '../../config/local-keys.js';
import { messageOf, PraetorError } from '../../lib/errors.js';
import { writeDurably } from '../../lib/files/durable-file.js';
import { listStored, readStored, StoredFiles } from '../../lib/files/stored-files.js';
import { isJsonObject, type JsonObject, parseJson } from '../../lib/json/exact.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import { isUuid } from '../../lib/text/uuid.js';
import type { DataDirectory } from '../../storage/data-directory.js';
import { LOCAL_FOLDERS, openLocalStore } from '../local/local-store.js';
import { saveNodeId } from '../node-id.js';
import { checkIn, resultOf, serviceIn, tokensIn } from './definitions.js';

/** It has a digest of each of Consul's files, as they were when they were adopted. */
const MARKER = 'adopted';
const TOKENS = 'acl-tokens.json';
/** Consul adds to this whenever it runs. */
const MEMBERS = 'serf/local.snapshot';

/** Both programs keep a JSON list of keys, with the primary one first. */
const KEYRINGS = { 'serf/local.keyring': 'lan.keyring', 'serf/remote.keyring': 'wan.keyring' };

interface ConsulFile {
  readonly path: string;
  readonly text: string;
}

/**
 * It does so at the first start, and again whenever Consul has run there since. The marker is written last, so after a
 * crash it is all done again.
 */
export async function adoptConsulAgent(
  dataDir: string,
  own: DataDirectory,
  configured: Definitions,
  log: Logger,
): Promise<void> {
  const [services = [], checks = [], states = []] = await Promise.all(
    ['services', 'checks', 'checks/state'].map((folder) => filesIn(join(dataDir, folder))),
  );
  const [tokens = [], members = []] = await Promise.all(
    [TOKENS, MEMBERS].map((name) => filesAt([join(dataDir, name)])),
  );
  const digests = [services, checks, states, tokens, members]
    .flat()
    .map(({ text }) => createHash('sha256').update(text).digest('hex'));
  const marker = await readStored(join(own.path, MARKER));
  const adopted = new Set(marker?.split('\n'));
  // A file that has only gone is no sign of that: an operator may tidy up after the move.
  if (marker !== undefined && digests.every((digest) => adopted.has(digest))) return;

  const converted = <T>(files: readonly ConsulFile[], convert: (json: JsonObject) => T): T[] =>
    files.flatMap((file) => convertFile(file, convert));
  const found = {
    services: converted(services, serviceIn),
    checks: converted(checks, checkIn),
    states: states.flatMap<JsonObject>(({ text }) => jsonIn(text) ?? []),
  };
  const [persisted] = converted(tokens, tokensIn);

  for (const folder of Object.values(LOCAL_FOLDERS)) await rm(join(own.path, folder), { recursive: true, force: true });
  const store = await openLocalStore(own.path, new StoredFiles());
  for (const check of found.checks) await store.checks.put(keyOfCheck(check), check);
  const inFiles = configured.services.flatMap(({ checks, sidecar }) => [...checks, ...(sidecar?.checks ?? [])]);
  for (const check of [...found.checks, ...configured.checks, ...inFiles]) {
    const result = resultOf(check, found.states);
    if (result) await store.results.put(result.id, result);
  }
  for (const definition of found.services) {
    const { service, token, namespace, parent } = definition;
    await store.services.put(
      keyOfService(definition),
      create(LocalServiceSchema, { service, token, namespace, parent }),
    );
  }
  if (persisted) await writeDurably(join(own.path, TOKENS), JSON.stringify(persisted));
  const id = (await readStored(join(dataDir, 'node-id')))?.trim().toLowerCase();
  // Once the agent has run, its cluster knows it by the ID that it has.
  if (id && isUuid(id) && marker === undefined) await saveNodeId(own, id);
  for (const [theirs, ours] of marker === undefined ? Object.entries(KEYRINGS) : [])
    for (const { text } of await filesAt([join(dataDir, theirs)])) await writeDurably(join(own.path, ours), text);
  await writeDurably(join(own.path, MARKER), digests.join('\n'));
  log.info(
    { services: found.services.length, checks: found.checks.length, ownFiles: own.path },
    "adopted the services, checks and tokens of the Consul agent that ran here, and left Consul's files as they are",
  );
}

/** Consul names each by a hash. Other names are its folders, and what a crash has left. */
async function filesIn(folder: string): Promise<ConsulFile[]> {
  return await filesAt(
    (await listStored(folder)).filter((name) => /^[\da-f]{32,64}$/.test(name)).map((name) => join(folder, name)),
  );
}

async function filesAt(paths: readonly string[]): Promise<ConsulFile[]> {
  const files: ConsulFile[] = [];
  for (const path of paths) {
    const text = await readStored(path);
    if (text !== undefined) files.push({ path, text });
  }
  return files;
}

/** A file that cannot be adopted stops the start. Without one of its checks, a service would look healthy. */
function convertFile<T>({ path, text }: ConsulFile, convert: (json: JsonObject) => T): T[] {
  try {
    const json = jsonIn(text);
    if (!json) throw new Error('it is damaged');
    return [convert(json)];
  } catch (cause) {
    const advice = 'Start Consul, and register it again or deregister it. If it is of no use, delete the file';
    throw new PraetorError('failed_precondition', `cannot adopt Consul's ${path}: ${messageOf(cause)}. ${advice}`, {
      cause,
    });
  }
}

/** The parser's error is dropped because it may quote the file, which may hold a token. */
function jsonIn(text: string): JsonObject | undefined {
  try {
    const json = parseJson(text, 'it');
    return isJsonObject(json) ? json : undefined;
  } catch {
    return undefined;
  }
}
