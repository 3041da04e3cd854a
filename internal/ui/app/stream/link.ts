// A window's side of the stream. A hidden window asks for nothing.
import type { StreamAnswer } from '../../protocol.js';
import { ROOT } from '../address.js';
import { Store } from '../store.js';
import { type Connection, Hub, keyOf, type Query, RENEW_MS, type ToWindow } from './hub.js';

declare const trustedTypes:
  | { createPolicy(name: string, rules: { createScriptURL(): string }): { createScriptURL(text: string): string } }
  | undefined;

interface Subscription {
  readonly query: Query;
  readonly listeners: Set<(answer: StreamAnswer) => void>;
  answer?: StreamAnswer;
}

/** `heardAt` is when the data was last known to be current. */
export const connection = new Store<
  Connection & { readonly heardAt?: number | undefined; readonly leaderlessSince?: number | undefined }
>({});

const subscriptions = new Map<string, Subscription>();
let isDue = false;
let port = connect();

function connect(): MessagePort {
  if (typeof SharedWorker === 'undefined') return connectLocally();
  const url = `${ROOT}assets/worker.js`;
  const policy =
    typeof trustedTypes === 'undefined'
      ? undefined
      : trustedTypes.createPolicy('worker', { createScriptURL: () => url });
  const worker = new SharedWorker(policy?.createScriptURL(url) ?? url);
  worker.onerror = () => {
    port = connectLocally();
    announce();
  };
  return listenTo(worker.port);
}

function connectLocally(): MessagePort {
  const { port1, port2 } = new MessageChannel();
  new Hub().serve(port1);
  return listenTo(port2);
}

function listenTo(given: MessagePort): MessagePort {
  given.onmessage = ({ data }: MessageEvent<ToWindow>) => {
    if ('connection' in data) {
      const { heartbeat, failure } = data.connection;
      const { heardAt, leaderlessSince = Date.now() } = connection.value;
      const isLeaderless = heartbeat?.hasLeader === false;
      const times = {
        heardAt: failure || isLeaderless ? heardAt : Date.now(),
        leaderlessSince: isLeaderless ? leaderlessSince : undefined,
      };
      return connection.set({ heartbeat: heartbeat ?? connection.value.heartbeat, failure, ...times });
    }
    const subscription = subscriptions.get(data.key);
    if (!subscription) return;
    subscription.answer = data.answer;
    for (const listener of subscription.listeners) listener(data.answer);
  };
  return given;
}

function announce(): void {
  if (isDue) return;
  isDue = true;
  // A subscription that a page ends and the next begins again keeps its answer.
  setTimeout(() => {
    isDue = false;
    for (const [key, { listeners }] of subscriptions) if (listeners.size === 0) subscriptions.delete(key);
    port.postMessage(document.hidden ? [] : [...subscriptions.values()].map(({ query }) => query));
  });
}

document.addEventListener('visibilitychange', announce);
addEventListener('pagehide', () => port.postMessage([]));
addEventListener('pageshow', announce);
setInterval(announce, RENEW_MS);

export function subscribe(query: Query, listener: (answer: StreamAnswer) => void): () => void {
  const subscription: Subscription = subscriptions.get(keyOf(query)) ?? { query, listeners: new Set() };
  subscriptions.set(keyOf(query), subscription);
  subscription.listeners.add(listener);
  if (subscription.answer) listener(subscription.answer);
  announce();
  return () => {
    subscription.listeners.delete(listener);
    announce();
  };
}
