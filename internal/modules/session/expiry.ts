import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { type Session as SessionData, SessionIdSchema } from '../../../gen/praetor/session/v1/session_pb.js';
import {
  type Clock,
  type Command,
  type Controller,
  defineCommand,
  defineController,
  type Resource,
  type Target,
} from '../../../sdk/authoring.js';
import { Session, ttlOf } from './session.js';

/**
 * A session ends after twice its TTL, as in Consul. Clients rely on this: Patroni asks for half the time that it wants.
 */
const GRACE_FACTOR = 2;

/** The timers of one term of leadership. They measure time passed, so a jump of the clock ends no session. */
class Timers {
  readonly #running = new Map<string, { readonly uid: string; cancel(): void; hasRunOut: boolean }>();

  constructor(
    private readonly clock: Clock,
    private readonly enqueue: (target: Target) => void,
  ) {}

  stateOf({ id }: Resource): 'none' | 'running' | 'run out' {
    const timer = this.#running.get(keyOf(id));
    if (timer?.uid !== id.uid) return 'none';
    return timer.hasRunOut ? 'run out' : 'running';
  }

  restart({ id, data }: Resource<SessionData>): void {
    this.forget(id);
    if (ttlOf(data) === 0) return;
    const runOut = (): void => {
      timer.hasRunOut = true;
      this.enqueue(id);
    };
    const timer = { uid: id.uid, hasRunOut: false, cancel: this.clock.after(ttlOf(data) * GRACE_FACTOR, runOut) };
    this.#running.set(keyOf(id), timer);
  }

  forget(key: { namespace: string; name: string }): void {
    this.#running.get(keyOf(key))?.cancel();
    this.#running.delete(keyOf(key));
  }

  stop(): void {
    for (const { cancel } of this.#running.values()) cancel();
  }
}

/** Ends the sessions that are not renewed. Renewals are kept in the leader's memory, and a new leader gives each a full TTL. */
export class Expiry {
  #timers: Timers | undefined;

  renew(session: Resource<SessionData>): void {
    this.#timers?.restart(session);
  }

  /**
   * Expiry is a command, so it is ordered with the renewals. A renewal that arrived in time counts, however long it was
   * queued.
   */
  readonly command: Command<typeof SessionIdSchema, typeof EmptySchema> = defineCommand({
    name: 'session.expire',
    input: SessionIdSchema,
    output: EmptySchema,
    run: (tx, { id, namespace }) => {
      const session = tx.get(Session, { name: id, namespace });
      if (session && this.#timers?.stateOf(session) === 'run out') tx.delete(Session, session.id);
      return {};
    },
  });

  readonly controller: Controller = defineController({
    name: 'session/expiry',
    for: Session,
    workers: 32,
    start: ({ clock, enqueue, signal }) => {
      const timers = new Timers(clock, enqueue);
      this.#timers = timers;
      signal.addEventListener('abort', () => {
        timers.stop();
        this.#timers = undefined;
      });
    },
    reconcile: async ({ resource, run, signal }) => {
      signal.throwIfAborted();
      if (!this.#timers) throw new Error('the timers have yet to start');
      const state = this.#timers.stateOf(resource);
      if (state === 'none') this.#timers.restart(resource);
      else if (state === 'run out') await run(this.command, { id: resource.id.name, namespace: resource.id.namespace });
    },
    reconcileAbsent: ({ key }) => this.#timers?.forget(key),
  });
}

function keyOf({ namespace, name }: { namespace: string; name: string }): string {
  return `${namespace}/${name}`;
}
