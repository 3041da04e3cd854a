import { setMaxListeners } from 'node:events';
import { requeueAfter, startQueue } from '../../../sdk/authoring.js';
import { RuntimeTypeDefinition } from '../../../sdk/types.js';
import { hasCode, messageOf } from '../../lib/errors.js';
import type { SyncContext } from '../context.js';
import { ResourceCache } from '../resource-cache.js';
import { configEntryKinds } from './config-entries.js';
import { install, installedTypes } from './definitions.js';
import { type CustomKind, definitionNameOf } from './kind.js';
import { Reconciler } from './reconciler.js';
import { registeredKindOf, removedKindOf } from './registered-types.js';

const ESTABLISHING_MS = 200;
/** A CRD that somebody has deleted comes back within this time. */
const RECHECK_MS = 60_000;

/**
 * Installs a CRD for each kind of config entry and each registered type, and runs a reconciler for each. A type that has
 * been removed keeps one, so that its objects can still be deleted.
 */
export function syncCustomResources(context: SyncContext): void {
  const { log, signal } = context;
  const kinds = new Map(configEntryKinds.map((kind) => [kind.type.id, kind]));
  const running = new Map<string, { readonly kind: CustomKind; readonly lifetime: AbortController }>();
  signal.addEventListener('abort', () => {
    for (const { lifetime } of running.values()) lifetime.abort();
  });

  const stop = (id: string): void => {
    running.get(id)?.lifetime.abort();
    running.delete(id);
  };
  const start = (kind: CustomKind): void => {
    const { id } = kind.type;
    if (running.get(id)?.kind === kind || signal.aborted) return;
    stop(id);
    const lifetime = new AbortController();
    setMaxListeners(0, lifetime.signal);
    running.set(id, { kind, lifetime });
    const own = { api: context.api.until(lifetime.signal), signal: lifetime.signal, log: log.child({ type: id }) };
    new Reconciler({ ...context, ...own }, kind).start();
    own.log.info({ crd: definitionNameOf(kind) }, 'its custom resources are synced');
  };

  const enqueue = startQueue(context, {
    async reconcile(id) {
      const kind = kinds.get(id) as CustomKind;
      const isServed = await install(context, kind).catch((error: unknown) => {
        // Another installation has taken the CRD over.
        if (hasCode(error, 'failed_precondition')) stop(id);
        throw error;
      });
      if (isServed) start(kind);
      return requeueAfter(isServed ? RECHECK_MS : ESTABLISHING_MS);
    },
  });
  for (const id of kinds.keys()) enqueue(id);
  const findRemoved = startQueue(context, {
    async reconcile() {
      for (const type of await installedTypes(context))
        if (!kinds.has(type.id) && !running.has(type.id)) start(removedKindOf(type));
    },
  });

  const definitions = new ResourceCache<typeof RuntimeTypeDefinition.schema>({});
  definitions.onSnapshot = () =>
    definitions.isPartial
      ? log.warn({}, 'registered types get no CRD, because the token lacks operator = "read"')
      : findRemoved('CRDs');
  definitions.subscribe((before, after) => {
    if (!after || after.generation === before?.generation) return;
    try {
      const kind = registeredKindOf(after.data);
      kinds.set(kind.type.id, kind);
      enqueue(kind.type.id);
    } catch (error) {
      log.error({ type: after.id.name, reason: messageOf(error) }, 'this type can have no CRD');
    }
  });
  void definitions.follow(context, RuntimeTypeDefinition);
}
