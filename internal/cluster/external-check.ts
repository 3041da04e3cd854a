import { KV, Maintenance } from '../../gen/etcdserverpb/etcd_pb.js';
import { PraetorError, quote } from '../lib/errors.js';
import { statusOf } from '../lib/grpc/calls.js';
import { Status } from '../lib/grpc/wire.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { Etcd, type EtcdAddress } from '../storage/etcd/client.js';
import { holds, Keys, remove } from '../storage/etcd/keys.js';
import type { ExternalConfig } from './config.js';
import { checkEtcdVersion } from './etcd-version.js';

const TIMEOUT_MS = 2000;

/** Checks each member of an external etcd once: its version, and that this server's user may write under the prefix. */
export class ExternalCheck {
  /** The gRPC targets that have yet to answer. */
  readonly #unchecked: Set<string>;

  constructor(
    private readonly config: ExternalConfig,
    private readonly address: EtcdAddress,
    private readonly log: Logger,
  ) {
    this.#unchecked = new Set(address.targets);
  }

  /** Rejects if the server must not use this etcd. A member that cannot be reached is left for the next call. */
  async step(): Promise<void> {
    await Promise.all([...this.#unchecked].map((target) => this.#check(target)));
  }

  async #check(target: string): Promise<void> {
    const etcd = new Etcd({ ...this.address, targets: [target] });
    const member = `the etcd member at ${target}`;
    try {
      const version = await versionOf(etcd);
      if (version !== undefined) checkEtcdVersion(version, member, this.log);
      // etcd checks the permission for every operation, though the guard never lets this one run.
      const { fence } = new Keys(this.config.prefix);
      const write = { compare: [holds(fence, Buffer.from('no term'))], success: [remove(fence)] };
      await etcd.call(KV.method.txn, write, { timeoutMs: TIMEOUT_MS });
      if (this.config.user && !(await etcd.isAuthenticated()))
        this.log.warn({ etcd: member }, 'storage.etcd.username is set, but etcd has authentication turned off');
      this.#unchecked.delete(target);
    } catch (error) {
      if (error instanceof PraetorError) throw error;
      const problem = this.#accessProblemOf(error);
      if (problem) throw new PraetorError('failed_precondition', `${member}: ${problem}`);
    } finally {
      etcd.close();
    }
  }

  #accessProblemOf(error: unknown): string | undefined {
    const { code, details } = statusOf(error);
    if (details.includes('user name is empty'))
      return 'authentication is turned on: set storage.etcd.username and a password';
    if (code === Status.PERMISSION_DENIED)
      return `permission denied: give this server's user a role with readwrite on the prefix ${quote(this.config.prefix)}`;
    return code === Status.UNAUTHENTICATED && !details.includes('invalid auth token') ? details : undefined;
  }
}

/** Absent if it is withheld. Some releases of 3.6 tell only the root user, and all of those are acceptable. */
async function versionOf(etcd: Etcd): Promise<string | undefined> {
  try {
    return (await etcd.call(Maintenance.method.status, {}, { timeoutMs: TIMEOUT_MS, leaderless: true })).version;
  } catch (error) {
    if (statusOf(error).code === Status.PERMISSION_DENIED) return undefined;
    throw error;
  }
}
