import { create, type DescMessage } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { turnOf } from '../../lib/async/fair-turns.js';
import { PraetorError } from '../../lib/errors.js';
import { share } from '../../lib/protobuf/messages.js';
import type { Change } from '../../storage/change.js';
import { selectionPrefix } from '../../storage/index-keys.js';
import type { Resource } from '../../storage/resource.js';
import type { State } from '../../storage/state.js';
import type { Store } from '../../storage/store.js';
import type { Call } from '../access.js';
import type { AccessChecker } from '../access-checker.js';
import type { ListOptions, ResourceType } from '../contracts.js';
import { parseSelector, type Selector } from '../labels.js';
import { selectionOf } from '../naming.js';
import type { Platform } from '../platform.js';
import { shareOf } from '../queries/request.js';
import { ReadSet } from '../read-set.js';
import { storageIdOf } from '../schemas.js';
import { shownAs } from '../versions/kind.js';
import type { StateView } from '../view.js';
import type { WatchEvent, WatchOptions } from '../watch-events.js';
import { compileMatcher } from './filter.js';
import { parseTenancy, parseType } from './requests.js';
import { resourceToWire } from './wire.js';

type Matcher = ((resource: Resource) => boolean) | undefined;

type Options = WatchOptions & { readonly signal: AbortSignal; readonly matches?: Matcher };

interface Hidden {
  readonly kind: 'hidden';
  readonly isInSnapshot: boolean;
}

interface Event {
  readonly kind: 'upsert' | 'delete';
  readonly resource: Resource;
}

/** Serves WatchList, until the signal aborts. */
export async function* watchList(
  platform: Platform,
  request: wire.WatchListRequest,
  call: Call,
  signal: AbortSignal,
): AsyncGenerator<wire.WatchEvent> {
  // The barrier comes first, because the type may have been registered so recently that this server does not have it
  // yet.
  await platform.ready(call, call.consistency);
  const type = parseType(platform.registry, request.type, 'type');
  const namespace = parseTenancy(type, request.tenancy, true);
  const { namePrefix: prefix, labelSelector, filter, followAccess } = request;
  const options = { namespace, prefix, labelSelector, filter, afterIndex: Number(request.afterIndex), signal };
  let filteredByAcls = false;
  for await (const event of watchWithHidden(platform, type, options, { ...call, consistency: 'stale' }, followAccess)) {
    if (event.kind === 'hidden') {
      filteredByAcls = true;
      if (!event.isInSnapshot) yield create(wire.WatchEventSchema, { filteredByAcls });
    } else if (event.kind === 'end-of-snapshot') {
      const resumeIndex = BigInt(event.resumeIndex ?? 0);
      yield create(wire.WatchEventSchema, { event: { case: 'endOfSnapshot', value: {} }, resumeIndex, filteredByAcls });
    } else yield sharedMessage(event, type, event.resumeIndex ?? 0);
  }
}

/** Yields the same events as `Client.watch`, but with the stored resources themselves instead of copies. */
export function watchResources(
  platform: Platform,
  type: ResourceType,
  options: Options,
  call: Call,
): AsyncGenerator<WatchEvent<DescMessage>> {
  return watchWithHidden(platform, type, options, call, false) as AsyncGenerator<WatchEvent<DescMessage>>;
}

/** With `followsAccess`, it tells once that something is hidden, and fails when the caller's permissions change. */
async function* watchWithHidden(
  platform: Platform,
  type: ResourceType,
  options: Options,
  call: Call,
  followsAccess: boolean,
): AsyncGenerator<WatchEvent<DescMessage> | Hidden> {
  const { namespace, prefix = '', afterIndex, signal, labelSelector, filter } = options;
  const matches = options.matches ?? compileMatcher(type, labelSelector, filter);
  await platform.ready(call, call.consistency);
  if (signal.aborted) return;

  // The state is cloned and the watch is opened in the same event-loop turn, so that no change is missed.
  const { store } = platform.storage;
  const startIndex = afterIndex || store.state.index;
  const admitted = (readSet = followsAccess ? new ReadSet() : undefined): StateView => {
    const view = platform.view(call, readSet);
    if (followsAccess && (readSet?.accessIndex ?? 0) > startIndex)
      throw new PraetorError(
        'out_of_range',
        "the token's permissions have changed. Start the watch again without an index",
      );
    view.authorizeList(type, { namespace, prefix });
    return view;
  };
  const selection = selectionOf(type, { namespace, prefix }, admitted().namespace);
  const watch = store.watch(selectionPrefix({ ...selection, type: storageIdOf(type) }), startIndex);
  const close = (): void => watch.close();
  signal.addEventListener('abort', close);
  const stopVigil = onRefusal(store, admitted, close);
  try {
    let mayTell = followsAccess;
    const selected = { namespace, prefix, selector: parseSelector(labelSelector ?? '') };
    for await (const event of afterIndex
      ? []
      : snapshot(platform, store.state.clone(), type, selected, call, matches)) {
      if (event.kind !== 'hidden' || mayTell) yield event;
      mayTell &&= event.kind !== 'hidden';
    }
    for (let commit = await watch.next(); commit; commit = await watch.next()) {
      const { checker } = admitted().viewer;
      // Each event is held until the next one is known, because only the last event of a commit carries a resume index.
      let held: Event | undefined;
      // A run-time type may have gained a version since the watch began.
      const kind = platform.registry.kindOf((type.runtimeSchema && platform.registry.find(type.id)) || type);
      for (const stored of commit.changes) {
        // A resource that was only rewritten in another version has not changed.
        if (stored.before?.version === stored.after?.version) continue;
        const [before, after] = [stored.before, stored.after].map((each) => each && shownAs(kind, type, each));
        if (mayTell && after && !checker.show(type, after)) {
          mayTell = false;
          yield { kind: 'hidden', isInSnapshot: false };
        }
        for (const event of eventsOf({ before, after }, type, checker, matches)) {
          if (!event.resource.id.name.startsWith(prefix)) continue;
          if (held) yield { kind: held.kind, resource: held.resource, resumeIndex: undefined };
          held = event;
        }
      }
      if (held) yield { kind: held.kind, resource: held.resource, resumeIndex: commit.index };
    }
    // If the watch was closed because the caller lost access, this throws that error.
    if (!signal.aborted) admitted();
  } finally {
    stopVigil();
    signal.removeEventListener('abort', close);
    close();
  }
}

/** Calls `refused` once a change to the state makes `admit` throw. Returns a function that cancels that. */
function onRefusal(store: Store, admit: (readSet: ReadSet) => unknown, refused: () => void): () => void {
  let cancel = (): void => {};
  const look = (): void => {
    const readSet = new ReadSet();
    try {
      admit(readSet);
    } catch {
      return refused();
    }
    if (readSet.spans.length > 0) cancel = store.observe({ spans: readSet.spans, ignoresStatus: true, changed: look });
  };
  look();
  return () => cancel();
}

async function* snapshot(
  platform: Platform,
  state: State,
  type: ResourceType,
  options: ListOptions & { readonly selector: Selector },
  call: Call,
  matches: Matcher,
): AsyncGenerator<WatchEvent<DescMessage> | Hidden> {
  const readSet = new ReadSet();
  const step: Resource[] = [];
  const { system } = platform.viewOf(state, call);
  const walking = system.walkingLabelled(type, options, options.selector, undefined, (each) => step.push(each) > 0);
  for (;;) {
    const { done } = walking.next();
    // A slow reader may lose a permission in the middle of the snapshot, so each step has the present ones.
    const view = platform.viewOf(state, call, readSet);
    for (const resource of step.splice(0).flatMap((each) => view.ifReadable(type, each) ?? []))
      if (matches?.(resource) ?? true) yield { kind: 'upsert', resource, resumeIndex: undefined };
    if (done) break;
    await (call.caller.system ? new Promise(setImmediate) : turnOf(shareOf(call)));
  }
  if (readSet.filtered) yield { kind: 'hidden', isInSnapshot: true };
  yield { kind: 'end-of-snapshot', resumeIndex: state.index };
}

// A watcher also gets a delete event when a resource is recreated under a new uid, becomes unreadable, or stops
// matching.
function eventsOf(
  change: Pick<Change, 'before' | 'after'>,
  type: ResourceType,
  checker: AccessChecker,
  matches: Matcher,
): Event[] {
  const show = (resource: Resource | undefined): Resource | undefined => {
    const shown = resource && checker.show(type, resource);
    return shown && (matches?.(shown) ?? true) ? shown : undefined;
  };
  const after = show(change.after);
  const before = change.before?.id.uid === after?.id.uid ? undefined : show(change.before);
  const events: Event[] = before ? [{ kind: 'delete', resource: before }] : [];
  if (after) events.push({ kind: 'upsert', resource: after });
  return events;
}

// All watchers of one change run in the same event-loop turn. Giving them the same message object lets the transport
// encode it once. A redacted resource is a copy, so its message is never shared.
const thisTurn = new Map<Resource, Map<string, wire.WatchEvent>>();

function sharedMessage(event: Event, type: ResourceType, resumeIndex: number): wire.WatchEvent {
  if (thisTurn.size === 0) setImmediate(() => thisTurn.clear());
  const forms = thisTurn.get(event.resource) ?? new Map<string, wire.WatchEvent>();
  const form = `${event.kind} ${resumeIndex} ${type.id}`;
  const message = forms.get(form) ?? share(messageOf(event, type, resumeIndex));
  thisTurn.set(event.resource, forms.set(form, message));
  return message;
}

function messageOf({ kind, resource }: Event, type: ResourceType, resumeIndex: number): wire.WatchEvent {
  const value = { resource: resourceToWire(resource, type) };
  return create(wire.WatchEventSchema, { event: { case: kind, value }, resumeIndex: BigInt(resumeIndex) });
}
