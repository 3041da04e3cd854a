import { join } from 'node:path';
import {
  type CheckResult,
  CheckResultSchema,
  type LocalCheck,
  LocalCheckSchema,
  type LocalService,
  LocalServiceSchema,
} from '../../../gen/praetor/agent/v1/local_pb.js';
import {
  type CheckDefinition,
  checkNamespaceName,
  type ServiceDefinition,
  typeOf,
} from '../../config/local-definitions.js';
import { keyOfCheck, keyOfService } from '../../config/local-keys.js';
import { invalid } from '../../lib/errors.js';
import type { StoredFiles } from '../../lib/files/stored-files.js';
import { checkName, checkService, oneOf, STATUSES } from '../../modules/catalog/index.js';
import { FileStore } from './file-store.js';

/** What was registered over HTTP, and the last results of all checks, each by its key. */
export interface LocalRecords {
  readonly services: Map<string, ServiceDefinition>;
  readonly checks: Map<string, CheckDefinition>;
  readonly results: Map<string, CheckResult>;
}

/** The folders that hold an agent's own services and checks. */
export interface LocalStore {
  readonly services: FileStore<typeof LocalServiceSchema>;
  readonly checks: FileStore<typeof LocalCheckSchema>;
  readonly results: FileStore<typeof CheckResultSchema>;
  /** What the undamaged files held at the start. */
  readonly found: LocalRecords;
}

export const LOCAL_FOLDERS = { services: 'services', checks: 'checks', results: 'check-results' } as const;

const LOST = {
  service: 'A service that was registered over HTTP is lost, with its checks and its sidecar: register it again',
  check:
    'A check that was registered over HTTP is lost: register it again. ' +
    'Until then its service may count as healthy, unless a later line says that it is held critical',
  result: 'The last result of a check is lost, so the check is critical until its next one. Nothing needs to be done',
};

/** It only reads. With no directory, the store keeps nothing. */
export async function openLocalStore(dataDir: string | undefined, files: StoredFiles): Promise<LocalStore> {
  const services = new FileStore(dataDir && join(dataDir, LOCAL_FOLDERS.services), LocalServiceSchema);
  const checks = new FileStore(dataDir && join(dataDir, LOCAL_FOLDERS.checks), LocalCheckSchema);
  const results = new FileStore(dataDir && join(dataDir, LOCAL_FOLDERS.results), CheckResultSchema);
  const found = {
    services: await services.load(files, serviceEntry, LOST.service),
    checks: await checks.load(files, checkEntry, LOST.check),
    results: await results.load(files, resultEntry, LOST.result),
  };
  return { services, checks, results, found };
}

function serviceEntry({ service, token, namespace, parent }: LocalService): [string, ServiceDefinition] {
  if (!service) throw invalid('it holds no service');
  checkService(service);
  checkNamespaceName(namespace);
  const definition = { service, token, namespace, parent, checks: [] };
  return [keyOfService(definition), definition];
}

function checkEntry(stored: LocalCheck): [string, CheckDefinition] {
  const { check, probe, namespace } = stored;
  if (!check || !probe) throw invalid('it holds no check');
  checkName("a check's ID", check.id);
  checkNamespaceName(namespace);
  // A maintenance check and the placeholder for a lost check have nothing to run, and are always critical.
  const isFixed = check.type === 'maintenance' || check.type === '';
  oneOf('Status', check.status, isFixed ? ['critical'] : STATUSES);
  if (!isFixed) oneOf('Type', check.type, [typeOf(probe)]);
  const definition = { ...stored, check, probe };
  return [keyOfCheck(definition), definition];
}

function resultEntry(result: CheckResult): [string, CheckResult] {
  oneOf('Status', result.status, STATUSES);
  if (!Number.isFinite(result.time)) throw invalid('it holds no time');
  return [result.id, result];
}
