import type { MessageInitShape } from '@bufbuild/protobuf';
import type { RegistrationSchema } from '../../../gen/praetor/catalog/v1/calls_pb.js';
import type { Node } from '../../../gen/praetor/catalog/v1/node_pb.js';
import type { Origin } from '../../config/check-policy.js';
import { keyOfCheck, partsOf } from '../../config/local-keys.js';
import { hasCode } from '../../lib/errors.js';
import { deregister, register } from '../../modules/catalog/index.js';
import type { Call, Caller } from '../../resource/access.js';
import type { Servers } from '../../resource/servers.js';
import { QuotaExceeded } from '../../storage/quota.js';
import type { LocalState } from './local-state.js';

export interface WriterOptions {
  readonly servers: Servers;
  /**
   * The agent's own credentials. They are used to write and read the node, and to remove entries that this agent never
   * registered.
   */
  call(): Call;
  /** The token for definitions in configuration files that have none. */
  fileToken(): string;
  node(): Node;
}

/** Writes one of the agent's services or checks to the catalog, with its own token, or removes one that has gone. */
export class CatalogWriter {
  /** The caller that last wrote each entry, by its kind and key. The same caller is used to remove it. */
  readonly #senders = new Map<string, Caller>();

  constructor(
    private readonly state: LocalState,
    private readonly options: WriterOptions,
  ) {}

  /** Its checks go with it, so that it is never listed without them. */
  sendService(key: string): Promise<unknown> {
    const { state } = this;
    const own = state.services.get(key);
    if (!own) return this.#remove('serviceId', key);
    const all = state.checksOf(key);
    const caller = this.#callerFor(own.origin, own.token);
    for (const { definition } of all) this.#senders.set(`checkId ${keyOfCheck(definition)}`, caller);
    this.#senders.set(`serviceId ${key}`, caller);
    return this.#register(
      { service: own.current, checks: all.map((check) => state.published(check)), namespace: own.namespace },
      caller,
    );
  }

  /** If the state has no room for its output, it is sent without, since the status matters more. */
  sendCheck(key: string): Promise<unknown> {
    const own = this.state.checks.get(key);
    if (!own) return this.#remove('checkId', key);
    const caller = this.#callerFor(own.origin, own.definition.token);
    this.#senders.set(`checkId ${key}`, caller);
    const [check, { namespace }] = [this.state.published(own), partsOf(key)];
    return this.#register({ checks: [check], namespace }, caller).catch((error: unknown) =>
      error instanceof QuotaExceeded && check.output !== ''
        ? this.#register({ checks: [{ ...check, output: '' }], namespace }, caller)
        : Promise.reject(error),
    );
  }

  #callerFor(origin: Origin, token: string): Caller {
    return { token: token || (origin === 'file' ? this.options.fileToken() : ''), system: false };
  }

  #register(
    entries: Pick<MessageInitShape<typeof RegistrationSchema>, 'service' | 'checks' | 'namespace'>,
    caller: Caller,
  ): Promise<unknown> {
    const { servers, call, node } = this.options;
    return servers.run(register, { ...entries, node: node(), skipNodeUpdate: true }, { ...call(), caller });
  }

  // The token that registered it may have been revoked since, and the agent may have no token of its own.
  async #remove(field: 'serviceId' | 'checkId', key: string): Promise<void> {
    const { namespace, id } = partsOf(key);
    const call = this.options.call();
    const sender = this.#senders.get(`${field} ${key}`);
    const removeAs = (caller: Caller): Promise<unknown> =>
      this.options.servers.run(deregister, { node: this.state.node, namespace, [field]: id }, { ...call, caller });
    try {
      await removeAs(call.caller).catch((error: unknown) =>
        sender && hasCode(error, 'permission_denied') ? removeAs(sender) : Promise.reject(error),
      );
    } catch (error) {
      if (!hasCode(error, 'not_found')) throw error;
    }
    this.#senders.delete(`${field} ${key}`);
  }
}
