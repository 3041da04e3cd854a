import type { DescMessage } from '@bufbuild/protobuf';
import { hasCode } from '../lib/errors.js';
import type { Logger } from '../lib/telemetry/logger.js';
import { sleep, systemClock } from '../lib/time/clock.js';
import type { ResourceType } from '../resource/contracts.js';
import { DEFAULT, WILDCARD } from '../resource/naming.js';
import type { WatchEvent, WatchOptions } from '../resource/watch-events.js';
import type { Resource } from '../storage/resource.js';
import { backOff } from './work-queue.js';

export interface Source {
  /**
   * As `Client.watch`. Inside a server it yields the stored objects, so that watching a type does not copy its
   * resources.
   */
  watch(
    type: ResourceType,
    options: WatchOptions & { readonly signal: AbortSignal },
  ): AsyncIterable<WatchEvent<DescMessage>>;
  readonly log: Logger;
  readonly signal: AbortSignal;
}

/**
 * Reports every resource of a type and then each change, until the signal aborts. A broken watch is resumed. If it is
 * too old to resume, a new snapshot is compared with the known resources, so that no delete is missed, and `resynced`
 * is called.
 */
export async function follow(
  type: ResourceType,
  { watch, log, signal }: Source,
  changed: (before: Resource | undefined, after: Resource | undefined) => void,
  resynced?: () => void,
): Promise<void> {
  const known = new Map<string, Resource>();
  const learn = (key: string, after: Resource | undefined): void => {
    const before = known.get(key);
    if (after) known.set(key, after);
    else known.delete(key);
    if (before?.version !== after?.version) changed(before, after);
  };
  const onHidden = (): void =>
    log.warn(
      { type: type.id },
      'the token may not read some resources of this type, so the controller does not see them. To give it all namespaces, put its rules in namespace_prefix "" { … }',
    );
  let hasSynced = false;
  let afterIndex: number | undefined;
  for (let failures = 1; !signal.aborted; failures++) {
    const unconfirmed = new Set(afterIndex === undefined ? known.keys() : []);
    try {
      for await (const event of watch(type, { namespace: WILDCARD, afterIndex, signal, onHidden })) {
        if (event.kind === 'end-of-snapshot') {
          for (const key of unconfirmed) learn(key, undefined);
          if (hasSynced) resynced?.();
          hasSynced = true;
        } else {
          const { namespace, name } = event.resource.id;
          // No name holds a control character.
          const key = namespace === DEFAULT ? name : `${namespace}\0${name}`;
          unconfirmed.delete(key);
          learn(key, event.kind === 'upsert' ? event.resource : undefined);
        }
        afterIndex = event.resumeIndex ?? afterIndex;
        failures = 1;
      }
    } catch (error) {
      if (hasCode(error, 'out_of_range')) afterIndex = undefined;
      // A restore ends every watch with one of these codes, which is no reason for a warning.
      const level = hasCode(error, 'out_of_range') || hasCode(error, 'aborted') ? 'debug' : 'warn';
      if (!signal.aborted) log[level]({ type: type.id, err: error }, 'the watch broke, and will start again');
    }
    await sleep(systemClock, backOff(failures), signal);
  }
}
