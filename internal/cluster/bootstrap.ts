import { randomBytes, randomUUID } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import { type Plan, Plan_Step, PlanSchema, ServerService } from '../../gen/praetor/cluster/v1/server_pb.js';
import { Serial } from '../lib/async/serial.js';
import { PraetorError } from '../lib/errors.js';
import type { AddressBook } from '../rpc/address-book.js';
import type { ServerRpc } from '../rpc/server-rpc.js';
import type { PlanFile } from './plan-file.js';

/**
 * Bootstraps a cluster exactly once. The new server with the lowest ID proposes a plan, and collects a durable promise
 * from each expected server. No server starts etcd until all have promised. A server holds one promise at a time, so
 * two proposers with different views of the gossip pool cannot both succeed.
 */
export class Bootstrap {
  readonly #serial = new Serial();

  constructor(
    private readonly ownId: string,
    private readonly expected: number,
    private readonly file: PlanFile,
    private readonly book: AddressBook,
    private readonly rpc: ServerRpc,
  ) {}

  promise(plan: Plan): Promise<void> {
    return this.#serial.run(async () => {
      if (this.file.plan) throw new PraetorError('failed_precondition', 'it is promised to another cluster');
      if (plan.servers.length !== this.expected || !plan.servers.includes(this.ownId)) {
        throw new PraetorError('failed_precondition', 'it has another bootstrap_expect');
      }
      await this.file.save({ ...plan, step: Plan_Step.PLEDGED });
    });
  }

  /** Runs a task under the lock that guards promises. */
  exclusively(task: () => Promise<void>): Promise<void> {
    return this.#serial.run(task);
  }

  /**
   * Proposes a cluster if this server has the lowest ID. Otherwise it throws an error that says what it is waiting for.
   */
  async propose(): Promise<void> {
    const candidates = this.book.alive().filter(({ tags }) => tags.expect);
    const odd = candidates.find(({ tags }) => Number(tags.expect) !== this.expected);
    if (this.expected === 0) throw new Error('no cluster has been found, and this server has no bootstrap_expect');
    if (odd) throw new Error(`${odd.name} has bootstrap_expect = ${odd.tags.expect}, and this server ${this.expected}`);
    if (candidates.length < this.expected)
      throw new Error(`${candidates.length} of ${this.expected} servers have joined`);
    const servers = candidates.slice(0, this.expected).map(({ id }) => id);
    if (servers[0] !== this.ownId) return;
    const plan = create(PlanSchema, { cluster: randomUUID(), secret: randomBytes(32), servers });
    await this.promise(plan);
    for (const id of servers.slice(1)) await this.rpc.call(id, ServerService.method.pledge, { plan });
    await this.file.save({ ...plan, step: Plan_Step.FOUND });
  }

  /** Asks what happened to the plan that this server has promised to join. Only the proposer can cancel a plan. */
  async resolve(plan: Plan): Promise<void> {
    const [proposer, ...others] = plan.servers;
    // This is never called while the proposer's own attempt is running, so that attempt has failed.
    if (proposer === this.ownId) return await this.file.save(undefined);
    for (const id of [proposer ?? '', ...others]) {
      const status = await this.rpc.call(id, ServerService.method.status, {}).catch(() => undefined);
      const theirs = status?.plan?.cluster === plan.cluster ? status.plan : undefined;
      if (theirs && theirs.step !== Plan_Step.PLEDGED) return await this.file.save({ ...plan, step: Plan_Step.FOUND });
      if (id === proposer && status) return theirs ? undefined : await this.file.save(undefined);
    }
    throw new Error(
      `the proposer ${proposer} does not answer. If it is gone for good, empty this server's data directory`,
    );
  }
}
