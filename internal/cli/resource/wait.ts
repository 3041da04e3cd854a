import { create } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { RECONCILE_FAILED } from '../../controller/event-recorder.js';
import { hasCode, invalid, messageOf, PraetorError } from '../../lib/errors.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { finalizersOf } from '../../resource/finalizers.js';
import { defineCliCommand, print } from '../command.js';
import { connectionFlags } from '../connection.js';
import { flag } from '../flags.js';
import { currentConditions, stateOf } from './columns.js';
import { completeTypeAndName } from './completions.js';
import { eventsOf } from './events.js';
import { describeId, RemoteTypes } from './remote-types.js';

const RETRY_MS = 250;
const LAST_LOOK_MS = 2000;

/** Says what is not yet as wanted, or nothing once all is. */
type Test = (resource: wire.Resource | undefined) => string | undefined;

export const wait = defineCliCommand({
  usage: '-for=condition=NAME|delete TYPE NAME',
  description:
    "Waits until a condition holds for a resource's present generation, or until the resource is gone. It exits with 1 if the time runs out.",
  flags: {
    for: flag.string('WHAT', '"condition=NAME", "condition=NAME=false" or "delete"'),
    timeout: flag.duration('How long to wait. With 0 it looks once (default: 30s)'),
    ...connectionFlags,
  },
  arity: [2, 2],
  flagsAnywhere: true,
  complete: completeTypeAndName,
  async run({ flags, args: [typeName = '', name = ''] }) {
    const remote = await RemoteTypes.connect(flags);
    const id = remote.find(typeName).idOf(name);
    // A watch would hide a resource that the token may not read, and that would pass for a deletion.
    let last = await remote.readIfPresent(id);
    const test = testOf(flags.for, last);
    const [timeout, { timeout: timeoutMs = 30_000 }] = [new AbortController(), flags];
    const cancel = systemClock.after(timeoutMs, () => timeout.abort());
    let trouble = '';
    try {
      while (test(last) && !timeout.signal.aborted)
        try {
          for await (const _ of changesOf(remote, id, timeout.signal)) {
            [last, trouble] = [await Promise.race([remote.readIfPresent(id), whenAborted(timeout.signal, last)]), ''];
            if (!test(last)) break;
          }
        } catch (error) {
          if (hasCode(error, 'permission_denied') || hasCode(error, 'invalid_argument')) throw error;
          trouble = `. The agent last answered: ${messageOf(error)}`;
          await sleep(systemClock, RETRY_MS, timeout.signal);
        }
    } finally {
      cancel();
    }
    const unmet = test(last);
    if (!unmet) return print(`${describeId(id)} ${flags.for === 'delete' ? 'is gone' : `meets ${flags.for}`}`);
    const detail = trouble || (await lastFailureOf(remote, last));
    throw new PraetorError('failed_precondition', `timed out waiting for ${describeId(id)}: ${unmet}${detail}`);
  },
});

function testOf(wanted: string | undefined, first: wire.Resource | undefined): Test {
  if (wanted === 'delete')
    return (resource) => {
      if (!resource || resource.id?.uid !== first?.id?.uid) return undefined;
      const held = finalizersOf(resource.metadata);
      return `it still exists${held.length > 0 ? `, with the finalizers ${held.join(', ')}` : ''}`;
    };
  const [, type, state = 'true'] =
    /^condition=([^=]+)(?:=(true|false|unknown))?$/.exec(wanted?.toLowerCase() ?? '') ?? [];
  if (!type) throw invalid('-for takes "condition=NAME", "condition=NAME=false" or "delete"');
  return (resource) => {
    if (!resource) return 'it does not exist';
    const reported = currentConditions(resource).filter((each) => each.type.toLowerCase() === type);
    if (reported.some((each) => stateOf(each).toLowerCase() === state)) return undefined;
    const told = reported.map(
      (each) => `${each.type} is ${stateOf(each)} ${JSON.stringify(`${each.reason} ${each.message}`.trim())}`,
    );
    return told.join('; ') || 'no controller has reported that condition for its present generation';
  };
}

/** Yields once the watch has started, and after each change. */
async function* changesOf(
  { rpcs }: RemoteTypes,
  { type, tenancy, name }: wire.ID,
  signal: AbortSignal,
): AsyncGenerator<void> {
  const request = create(wire.WatchListRequestSchema, { type, tenancy, namePrefix: name });
  for await (const { event } of rpcs.watchList(request, { signal }))
    if (event.case === 'endOfSnapshot' || event.value?.resource?.id?.name === name) yield;
}

function whenAborted<T>(signal: AbortSignal, value: T): Promise<T> {
  return new Promise((resolve) =>
    signal.aborted ? resolve(value) : signal.addEventListener('abort', () => resolve(value)),
  );
}

async function lastFailureOf(remote: RemoteTypes, resource: wire.Resource | undefined): Promise<string> {
  const looked = resource ? eventsOf(remote, resource.id, resource.modifyIndex).catch(() => []) : [];
  const events = await Promise.race([looked, whenAborted(AbortSignal.timeout(LAST_LOOK_MS), [])]);
  const failure = events.findLast(({ reason }) => reason === RECONCILE_FAILED);
  return failure ? `. The last reconcile error was ${JSON.stringify(failure.message)}` : '';
}
