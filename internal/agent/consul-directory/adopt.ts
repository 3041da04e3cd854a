// Takes over from a Consul agent whose data directory this agent was started on. It only reads Consul's files.
import { createHash } from 'node:crypto';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { create } from '@bufbuild/protobuf';
import { LocalServiceSchema } from '../../../gen/praetor/agent/v1/local_pb.js';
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

interface ConsulFile {
  readonly path: string;
  readonly text: string;
}

/**
 * It does so at the first start, and again whenever Consul has run there since. The marker is written last, so after a
 * crash it is all done again.
 */
export async function adoptConsulAgent(dataDir: string, own: DataDirectory, log: Logger): Promise<void> {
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
    files.flatMap((file) => convertFile(file, convert, log));
  const found = {
    services: converted(services, serviceIn),
    checks: converted(checks, checkIn),
    states: converted(states, (json) => json),
  };
  const [persisted] = converted(tokens, tokensIn);

  for (const folder of Object.values(LOCAL_FOLDERS)) await rm(join(own.path, folder), { recursive: true, force: true });
  const store = await openLocalStore(own.path, new StoredFiles());
  for (const check of found.checks) {
    await store.checks.put(keyOfCheck(check), check);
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

/** Consul passes over a file that is not JSON too. A check that Praetor cannot run stops the start, since its service would look healthy. */
function convertFile<T>({ path, text }: ConsulFile, convert: (json: JsonObject) => T, log: Logger): T[] {
  const json = jsonIn(text);
  if (!json) {
    log.error({ file: path }, `${path} is damaged, so what it held is not adopted: register that again`);
    return [];
  }
  try {
    return [convert(json)];
  } catch (cause) {
    const advice = 'Deregister it in Consul, or move the file away';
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
