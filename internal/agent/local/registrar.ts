import { join } from 'node:path';
import { create, equals } from '@bufbuild/protobuf';
import {
  type CheckResult,
  CheckResultSchema,
  LocalCheckSchema,
  LocalServiceSchema,
} from '../../../gen/praetor/agent/v1/local_pb.js';
import { ServiceSchema } from '../../../gen/praetor/catalog/v1/service_pb.js';
import { invalid, quote } from '../../lib/errors.js';
import { complaint } from '../../lib/repeat.js';
import { Serial } from '../../lib/serial.js';
import { CheckRun, type RunEnvironment } from '../checks/check-run.js';
import type { CheckDefinition, ServiceDefinition } from './definitions.js';
import { type LocalState, maintenanceId, type Origin, type Result } from './local-state.js';
import { Shelf } from './shelf.js';

/** What the configuration files define. */
export interface Definitions {
  readonly services: readonly ServiceDefinition[];
  readonly checks: readonly CheckDefinition[];
}

/** Makes every change to an agent's own services and checks, one at a time. What comes over HTTP is stored first. */
export class Registrar {
  readonly #turns = new Serial();
  readonly #runs = new Map<string, CheckRun>();
  readonly #services: Shelf<typeof LocalServiceSchema>;
  readonly #checks: Shelf<typeof LocalCheckSchema>;
  readonly #results: Shelf<typeof CheckResultSchema>;
  readonly #complain: (error: unknown) => void;
  /** The results of the agent's last run, while it starts. */
  #remembered = new Map<string, CheckResult>();
  #isStopped = false;

  constructor(
    private readonly state: LocalState,
    private readonly environment: RunEnvironment,
    dataDir: string | undefined,
  ) {
    this.#services = new Shelf(dataDir && join(dataDir, 'services'), LocalServiceSchema);
    this.#checks = new Shelf(dataDir && join(dataDir, 'checks'), LocalCheckSchema);
    this.#results = new Shelf(dataDir && join(dataDir, 'check-results'), CheckResultSchema);
    this.#complain = complaint(environment.log, 'warn', "a change to the agent's own checks could not be stored");
  }

  /** Takes up what was stored, and then the files, which win where both have an ID. */
  async start(definitions: Definitions): Promise<void> {
    const services = await this.#services.load(({ service }) => Boolean(service?.id));
    const checks = await this.#checks.load(({ check, probe }) => Boolean(check?.id && probe));
    this.#remembered = new Map((await this.#results.load(({ id }) => id !== '')).map((result) => [result.id, result]));
    for (const { service, token } of services) if (service) this.#setService({ service, token, checks: [] }, 'api');
    for (const check of checks) this.#setCheck(check as CheckDefinition, 'api');
    await this.configure(definitions);
    for (const id of this.#remembered.keys()) if (!this.state.checks.has(id)) await this.#results.remove(id);
    this.#remembered.clear();
  }

  /** Brings what came from files in line with these. It changes nothing unless all of it can be done. */
  configure({ services, checks: loose }: Definitions): Promise<void> {
    return this.#turns.run(async () => {
      const checks = [...services.flatMap((each) => each.checks), ...loose];
      const serviceIds = new Set(services.map(({ service }) => service.id));
      const checkIds = new Set(checks.map(({ check }) => check.id));
      const staying = <T extends { origin: Origin }>(all: Map<string, T>): string[] =>
        [...all].filter(([, { origin }]) => origin === 'api').map(([id]) => id);
      const allServices = new Set([...serviceIds, ...staying(this.state.services)]);
      checkCase('service', allServices);
      checkCase('check', [...checkIds, ...staying(this.state.checks)]);
      const orphan = loose.find(({ check }) => check.serviceId && !allServices.has(check.serviceId))?.check;
      if (orphan)
        throw invalid(
          `the check ${quote(orphan.id)} is for the service ${quote(orphan.serviceId)}, which is not registered`,
        );

      for (const id of serviceIds) await this.#services.remove(id);
      for (const id of checkIds) await this.#checks.remove(id);
      for (const service of services) this.#setService(service, 'file');
      for (const check of checks) this.#setCheck(check, 'file');
      const isOutdated = (id: string): boolean => {
        const { origin, definition } = this.state.check(id);
        return origin === 'file'
          ? !checkIds.has(id)
          : definition.check.serviceId !== '' && !allServices.has(definition.check.serviceId);
      };
      await this.#remove(
        [...this.state.services.keys()].filter((id) => !allServices.has(id)),
        [...this.state.checks.keys()].filter(isOutdated),
      );
    });
  }

  addService(definition: ServiceDefinition, replacesChecks: boolean): Promise<void> {
    return this.#turns.run(async () => {
      const { service, token, checks } = definition;
      const checkIds = checks.map(({ check }) => check.id);
      checkCase('service', [...this.state.services.keys(), service.id]);
      checkCase('check', [...this.state.checks.keys(), ...checkIds]);
      // After a crash between the two, checks with no service are dropped. A service with no checks would look healthy.
      await Promise.all(checks.map((check) => this.#checks.put(check.check.id, check)));
      await this.#services.put(service.id, create(LocalServiceSchema, { service, token }));
      this.#setService(definition, 'api');
      for (const check of checks) this.#setCheck(check, 'api');
      const left = this.#checkIdsOf(service.id).filter(
        (id) => !checkIds.includes(id) && id !== maintenanceId(service.id),
      );
      if (replacesChecks) await this.#remove([], left);
    });
  }

  removeService(id: string): Promise<void> {
    return this.#turns.run(() => this.#remove([id], this.#checkIdsOf(id)));
  }

  /** `unlessPresent` leaves a check with that ID as it is. */
  addCheck(definition: CheckDefinition, unlessPresent = false): Promise<void> {
    return this.#turns.run(async () => {
      const { id, serviceId } = definition.check;
      if (serviceId) this.state.service(serviceId);
      if (unlessPresent && this.state.checks.has(id)) return;
      checkCase('check', [...this.state.checks.keys(), id]);
      await this.#checks.put(id, definition);
      this.#setCheck(definition, 'api');
    });
  }

  removeCheck(id: string): Promise<void> {
    return this.#turns.run(() => this.#remove([], [id]));
  }

  /** Takes the result of a TTL check, and resolves once that is stored. */
  async report(id: string, result: Result): Promise<void> {
    const check = this.state.check(id);
    if (check.definition.check.type !== 'ttl') throw invalid(`the check ${quote(id)} does not have a TTL`);
    this.#runs.get(id)?.report(result);
    await this.#storeResult(id, check.result);
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    await this.#turns.run(() => {
      for (const run of this.#runs.values()) run.stop();
    });
    await this.#results.settled();
  }

  #setService({ service, token }: ServiceDefinition, origin: Origin): void {
    const known = this.state.services.get(service.id);
    const isRepeated =
      origin === 'file' &&
      known?.origin === 'file' &&
      known.token === token &&
      equals(ServiceSchema, known.defined, service);
    if (isRepeated) return;
    this.state.services.set(service.id, { origin, token, defined: service, current: service });
    this.state.changes.tell({ kind: 'service', id: service.id });
  }

  // A check that is registered again keeps its result, and if nothing has changed, its timers too.
  #setCheck(definition: CheckDefinition, origin: Origin): void {
    const { id, status, type } = definition.check;
    const known = this.state.checks.get(id);
    if (this.#isStopped || (known?.origin === origin && equals(LocalCheckSchema, known.definition, definition))) return;
    const check = { origin, definition, result: known?.result ?? { status, output: '' } };
    const changed = (kind: 'check' | 'output'): void => {
      this.state.changes.tell({ kind, id });
      if (kind === 'check' && type !== 'ttl') this.#storeResult(id, check.result).catch(this.#complain);
    };
    const giveUp = (): void => void this.removeService(definition.check.serviceId).catch(this.#complain);
    this.#runs.get(id)?.stop();
    this.state.checks.set(id, check);
    this.#runs.set(id, new CheckRun(check, this.environment, { changed, giveUp }, this.#remembered.get(id)));
    this.state.changes.tell({ kind: 'check', id });
  }

  async #remove(serviceIds: readonly string[], checkIds: readonly string[]): Promise<void> {
    for (const id of serviceIds) await this.#services.remove(id);
    await Promise.all(checkIds.map((id) => this.#checks.remove(id)));
    for (const id of serviceIds) if (this.state.services.delete(id)) this.state.changes.tell({ kind: 'service', id });
    for (const id of checkIds) {
      this.#runs.get(id)?.stop();
      this.#runs.delete(id);
      if (this.state.checks.delete(id)) this.state.changes.tell({ kind: 'check', id });
    }
    await Promise.all(checkIds.map((id) => this.#results.remove(id)));
  }

  #checkIdsOf(serviceId: string): string[] {
    return this.state.checksOf(serviceId).map(({ definition }) => definition.check.id);
  }

  #storeResult(id: string, result: Result): Promise<void> {
    return this.#results.put(
      id,
      create(CheckResultSchema, { id, ...result, time: this.environment.clock.now().getTime() }),
    );
  }
}

/** In the catalog, two such IDs would be one entry. */
function checkCase(what: string, ids: Iterable<string>): void {
  const seen = new Map<string, string>();
  for (const id of ids) {
    const twin = seen.get(id.toLowerCase()) ?? id;
    if (twin !== id) throw invalid(`the ${what} IDs ${quote(twin)} and ${quote(id)} differ only in letter case`);
    seen.set(id.toLowerCase(), id);
  }
}
