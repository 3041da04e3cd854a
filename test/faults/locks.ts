// Clients that contend for one lock, and the check that no two of them ever held it at once.
import { setTimeout as sleep } from 'node:timers/promises';
import { kvOp } from '../support/http.js';
import { send } from './send.js';

export const LOCK_KEY = 'lock';
const NODE = 'lockers';

/** A hold lasts at least from the answer that granted it, to the start of the last request that confirmed it. */
export function checkLocks(holds) {
  const inOrder = holds.toSorted((a, b) => a.lockIndex - b.lockIndex);
  return inOrder.slice(1).flatMap((hold, n) => {
    const earlier = inOrder[n];
    if (earlier.lockIndex === hold.lockIndex) return [['two sessions got one LockIndex', [earlier, hold]]];
    return hold.from < earlier.until ? [['a lock had two holders', [earlier, hold]]] : [];
  });
}

export class Lockers {
  holds = [];
  #working = true;

  constructor(cluster, random) {
    this.random = random;
    this.workers = cluster.servers.map((server) => this.#work(server));
  }

  async stop() {
    this.#working = false;
    await Promise.all(this.workers);
  }

  async #work(server) {
    // Resolves to nothing unless it succeeded.
    const put = async (path, body?) => {
      const answer = await send(server, 'PUT', path, body);
      return answer?.status === 200 ? JSON.parse(answer.text) : undefined;
    };
    while (this.#working) {
      await sleep(50 + this.random() * 100);
      if (!server.isRunning || !(await put('catalog/register', { Node: NODE, Address: '192.0.2.1' }))) continue;
      const session = await put('session/create', { Node: NODE, NodeChecks: [], TTL: '1s', LockDelay: '100ms' });
      if (session) await this.#contend(put, session.ID);
    }
  }

  // A session takes the lock once at most, so a confirmation shows that it has held it all along.
  async #contend(put, Session) {
    let granted;
    while (this.#working && !granted && (await put(`session/renew/${Session}`))) {
      granted = await put('txn', [kvOp('lock', LOCK_KEY, { Session })]);
      if (!granted) await sleep(this.random() * 100);
    }
    if (!granted) return;
    const hold = { session: Session, lockIndex: granted.Results[0].KV.LockIndex, from: performance.now(), until: 0 };
    this.holds.push(hold);
    // Some keep on until their session runs out under them.
    const ending = this.random.pick(['release', 'release', 'release', 'destroy', 'destroy', 'expire']);
    for (let left = ending === 'expire' ? 200 : 3; left > 0 && this.#working; left--) {
      await sleep(30);
      const start = performance.now();
      if (!(await put('txn?consistent', [kvOp('check-session', LOCK_KEY, { Session })]))) return;
      hold.until = start;
    }
    if (ending === 'release') await put(`kv/${LOCK_KEY}?release=${Session}`);
    await put(`session/destroy/${Session}`);
  }
}
