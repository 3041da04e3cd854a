import { create, equals } from '@bufbuild/protobuf';
import {
  type CheckResult,
  CheckResultSchema,
  LocalCheckSchema,
  LocalServiceSchema,
} from '../../../gen/praetor/agent/v1/local_pb.js';
import { ServiceSchema } from '../../../gen/praetor/catalog/v1/service_pb.js';
import type { Origin } from '../../config/check-policy.js';
import type { CheckDefinition, Definitions, ServiceDefinition } from '../../config/local-definitions.js';
import { keyOfCheck, keyOfService, localKey, maintenanceKey, partsOf, subjectOf } from '../../config/local-keys.js';
import type { PortRange } from '../../config/mesh.js';
import { failureLogger } from '../../lib/async/repeat.js';
import { Serial } from '../../lib/async/serial.js';
import { invalid, quote } from '../../lib/errors.js';
import { CheckRun, type RunEnvironment } from '../checks/check-run.js';
import type { LocalState, Result } from './local-state.js';
import type { LocalStore } from './local-store.js';
import { recover } from './recovery.js';
import { withSidecars } from './sidecars.js';

/** Makes every change to an agent's own services and checks, one at a time. What comes over HTTP is stored first. */
export class Registrar {
  readonly #turns = new Serial();
  readonly #runs = new Map<string, CheckRun>();
  readonly #logFailure: (error: unknown) => void;
  /** The results of the agent's last run, while it starts. */
  #remembered = new Map<string, CheckResult>();
  #isStopped = false;

  constructor(
    private readonly state: LocalState,
    private readonly environment: RunEnvironment,
    private readonly store: LocalStore,
    private readonly sidecarPorts: PortRange | undefined,
  ) {
    this.#logFailure = failureLogger(environment.log, 'warn', "a change to the agent's own checks could not be stored");
  }

  /** Loads the stored definitions, and then the configured ones. If both have the same ID, the configured one wins. */
  async start(definitions: Definitions): Promise<void> {
    const { clock, log } = this.environment;
    const usable = await recover(this.store, definitions, clock.now(), log);
    const { services, checks, results } = this.store.found;
    this.#remembered = results;
    for (const service of services.values()) this.#setService(service, 'api');
    for (const check of checks.values()) this.#setCheck(check, 'api');
    await this.configure(usable);
    for (const key of this.#remembered.keys()) if (!this.state.checks.has(key)) await this.store.results.remove(key);
    for (const records of [services, checks, results]) records.clear();
  }

  /** Replaces the definitions that came from configuration files. If any is invalid, nothing changes. */
  configure({ services: defined, checks: loose }: Definitions): Promise<void> {
    return this.#turns.run(async () => {
      const services = withSidecars(defined, this.state, this.sidecarPorts);
      const checks = [...services.flatMap((each) => each.checks), ...loose];
      const serviceKeys = new Set(services.map(keyOfService));
      const checkKeys = new Set(checks.map(keyOfCheck));
      const staying = <T extends { origin: Origin }>(all: Map<string, T>): string[] =>
        [...all].filter(([, { origin }]) => origin === 'api').map(([key]) => key);
      const allServices = new Set([...serviceKeys, ...staying(this.state.services)]);
      checkCase('service', allServices);
      checkCase('check', [...checkKeys, ...staying(this.state.checks)]);
      const isOrphan = (definition: CheckDefinition): boolean =>
        subjectOf(definition) !== '' && !allServices.has(subjectOf(definition));
      const orphan = loose.find(isOrphan)?.check;
      if (orphan)
        throw invalid(
          `the check ${quote(orphan.id)} is for the service ${quote(orphan.serviceId)}, which is not registered`,
        );

      for (const key of serviceKeys) await this.store.services.remove(key);
      for (const key of checkKeys) await this.store.checks.remove(key);
      for (const service of services) this.#setService(service, 'file');
      for (const check of checks) this.#setCheck(check, 'file');
      const isOutdated = (key: string): boolean => {
        const { origin, definition } = this.state.check(key);
        return origin === 'file' ? !checkKeys.has(key) : isOrphan(definition);
      };
      await this.#remove(
        [...this.state.services.keys()].filter((key) => !allServices.has(key)),
        [...this.state.checks.keys()].filter(isOutdated),
      );
    });
  }

  addService(given: ServiceDefinition, replacesChecks: boolean): Promise<void> {
    return this.#turns.run(async () => {
      const all = withSidecars([given], this.state, this.sidecarPorts);
      checkCase('service', [...this.state.services.keys(), ...all.map(keyOfService)]);
      checkCase('check', [...this.state.checks.keys(), ...all.flatMap(({ checks }) => checks.map(keyOfCheck))]);
      for (const definition of all) await this.#addService(definition, replacesChecks);
    });
  }

  removeService(key: string): Promise<void> {
    return this.#turns.run(() => {
      const sidecars = [...this.state.services].filter(([, { parent }]) => parent === key).map(([each]) => each);
      const keys = [...sidecars, key];
      return this.#remove(
        keys,
        keys.flatMap((each) => this.#checkKeysOf(each)),
      );
    });
  }

  /** `unlessPresent` leaves a check with that ID as it is. */
  addCheck(definition: CheckDefinition, unlessPresent = false): Promise<void> {
    return this.#turns.run(async () => {
      const key = keyOfCheck(definition);
      if (subjectOf(definition)) this.state.service(subjectOf(definition));
      if (unlessPresent && this.state.checks.has(key)) return;
      checkCase('check', [...this.state.checks.keys(), key]);
      await this.store.checks.put(key, definition);
      this.#setCheck(definition, 'api');
    });
  }

  removeCheck(key: string): Promise<void> {
    return this.#turns.run(() => this.#remove([], [key]));
  }

  /** Takes the result of a TTL check, and resolves once that is stored. */
  async report(key: string, result: Result): Promise<void> {
    const check = this.state.check(key);
    if (check.definition.check.type !== 'ttl') throw invalid(`the check ${quote(partsOf(key).id)} does not have a TTL`);
    this.#runs.get(key)?.report(result);
    await this.#storeResult(key, check.result);
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    await this.#turns.run(() => {
      for (const run of this.#runs.values()) run.stop();
    });
    await this.store.results.settled();
  }

  async #addService(definition: ServiceDefinition, replacesChecks: boolean): Promise<void> {
    const { service, token, namespace, parent, checks } = definition;
    const key = keyOfService(definition);
    const checkKeys = checks.map(keyOfCheck);
    // Checks are stored before their service. After a crash, a check without a service is dropped, whereas a service
    // without its checks would look healthy.
    await Promise.all(checks.map((check) => this.store.checks.put(keyOfCheck(check), check)));
    await this.store.services.put(key, create(LocalServiceSchema, { service, token, namespace, parent }));
    this.#setService(definition, 'api');
    for (const check of checks) this.#setCheck(check, 'api');
    const left = this.#checkKeysOf(key).filter((each) => !checkKeys.includes(each) && each !== maintenanceKey(key));
    if (replacesChecks) await this.#remove([], left);
  }

  #setService(definition: ServiceDefinition, origin: Origin): void {
    const { service, token, namespace, parent } = definition;
    const key = keyOfService(definition);
    const known = this.state.services.get(key);
    const isRepeated =
      origin === 'file' &&
      known?.origin === 'file' &&
      known.token === token &&
      equals(ServiceSchema, known.defined, service);
    if (isRepeated) return;
    this.state.services.set(key, {
      origin,
      token,
      namespace: partsOf(key).namespace,
      parent: parent ? localKey(namespace, parent) : undefined,
      defined: service,
      current: service,
    });
    this.state.changes.tell({ kind: 'service', key });
  }

  // A check that is registered again keeps its result. Only a reload that leaves it as it was keeps its timers too.
  #setCheck(definition: CheckDefinition, origin: Origin): void {
    const { status, type } = definition.check;
    const key = keyOfCheck(definition);
    const known = this.state.checks.get(key);
    if (this.#isStopped) return;
    if (known?.origin === origin && equals(LocalCheckSchema, known.definition, definition)) {
      if (origin === 'file') return;
      this.#runs.get(key)?.renew();
      if (type === 'ttl') this.#keepResult(key, known.result);
      return;
    }
    const check = { origin, definition, result: known?.result ?? { status, output: '' } };
    const changed = (kind: 'check' | 'output'): void => {
      this.state.changes.tell({ kind, key });
      if (kind === 'check') this.#keepResult(key, check.result);
    };
    const giveUp = (): void => void this.removeService(subjectOf(definition)).catch(this.#logFailure);
    this.#runs.get(key)?.stop();
    this.state.checks.set(key, check);
    this.#runs.set(key, new CheckRun(check, this.environment, { changed, giveUp }, this.#remembered.get(key)));
    // The initial result is stored. Otherwise a restart would use the definition's Status again, however old that is.
    if (status !== 'critical' && !this.#remembered.has(key)) this.#keepResult(key, check.result);
    this.state.changes.tell({ kind: 'check', key });
  }

  async #remove(serviceKeys: readonly string[], checkKeys: readonly string[]): Promise<void> {
    for (const key of serviceKeys) await this.store.services.remove(key);
    await Promise.all(checkKeys.map((key) => this.store.checks.remove(key)));
    for (const key of serviceKeys)
      if (this.state.services.delete(key)) this.state.changes.tell({ kind: 'service', key });
    for (const key of checkKeys) {
      this.#runs.get(key)?.stop();
      this.#runs.delete(key);
      if (this.state.checks.delete(key)) this.state.changes.tell({ kind: 'check', key });
    }
    await Promise.all(checkKeys.map((key) => this.store.results.remove(key)));
  }

  #checkKeysOf(serviceKey: string): string[] {
    return this.state.checksOf(serviceKey).map(({ definition }) => keyOfCheck(definition));
  }

  #keepResult(key: string, result: Result): void {
    this.#storeResult(key, result).catch(this.#logFailure);
  }

  #storeResult(key: string, result: Result): Promise<void> {
    return this.store.results.put(
      key,
      create(CheckResultSchema, { id: key, ...result, time: this.environment.clock.now().getTime() }),
    );
  }
}

/** The catalog ignores letter case, so IDs that differ only in case would be one entry there. */
function checkCase(what: string, keys: Iterable<string>): void {
  const seen = new Map<string, string>();
  for (const key of keys) {
    const twin = seen.get(key.toLowerCase()) ?? key;
    if (twin !== key)
      throw invalid(
        `the ${what} IDs ${quote(partsOf(twin).id)} and ${quote(partsOf(key).id)} differ only in letter case`,
      );
    seen.set(key.toLowerCase(), key);
  }
}
