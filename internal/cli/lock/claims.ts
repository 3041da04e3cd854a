// A lock and a semaphore, in the keys and flags that Consul's own clients use, so that they can share a prefix.

import { PraetorError } from '../../lib/errors.js';
import type { HttpApi } from '../../lib/http/http-api.js';
import { parseJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import { type Entry, entriesShape } from '../kv/entries.js';

const FLAGS = { lock: 0x2ddccbc058a50c18n, semaphore: 0xe0f69a2baa414de0n };
/** The end of a lock delay changes no key, so it wakes no blocking query. The lock is retried at this interval. */
const LOCK_DELAY_RETRY_MS = 1000;

const ledgerShape = lenient({ Limit: shape.integer, Holders: shape.map(shape.boolean) });

export interface Claimant {
  readonly api: HttpApi;
  /** With no slash at either end. */
  readonly prefix: string;
  readonly session: string;
}

/** A lock or a semaphore on a prefix. */
export interface Claim {
  /** Resolves once it is held. */
  acquire(signal: AbortSignal): Promise<void>;
  /** Waits for the keys to change after that index. Resolves to whether the claim is still held, and the new index. */
  observe(index: bigint, signal: AbortSignal): Promise<{ isHeld: boolean; index: bigint }>;
  /** Releases the claim, and removes PREFIX/.lock unless another holder remains. */
  release(signal: AbortSignal): Promise<void>;
}

export function lockOn({ api, prefix, session }: Claimant): Claim {
  const path = `/v1/kv/${prefix}/.lock`;
  const write = async (verb: 'acquire' | 'release', signal: AbortSignal): Promise<boolean> =>
    (await api.call('PUT', path, { [verb]: session, flags: FLAGS.lock }, '', signal)) === true;
  return {
    async acquire(signal) {
      for (let index = 0n; ; ) {
        const seen = await read(api, path, index, signal);
        const [entry] = seen.entries;
        checkFlags(entry, 'lock');
        if (entry?.Session === session || (!entry?.Session && (await write('acquire', signal)))) return;
        index = entry?.Session ? seen.index : 0n;
        if (!entry?.Session) await sleep(systemClock, LOCK_DELAY_RETRY_MS, signal);
      }
    },
    async observe(after, signal) {
      const { entries, index } = await read(api, path, after, signal);
      return { isHeld: entries[0]?.Session === session, index };
    },
    async release(signal) {
      if (!(await write('release', signal))) return;
      const [entry] = (await read(api, path, 0n, signal)).entries;
      if (entry && !entry.Session) await api.call('DELETE', path, { cas: entry.ModifyIndex }, undefined, signal);
    },
  };
}

/** Each contender locks a key of its own, and PREFIX/.lock lists those of them who hold a place. */
export function semaphoreOn({ api, prefix, session }: Claimant, limit: number): Claim {
  const [ledgerKey, ownPath] = [`${prefix}/.lock`, `/v1/kv/${prefix}/${session}`];
  const look = async (
    after: bigint,
    signal: AbortSignal,
  ): Promise<{ holders: string[]; version: bigint; index: bigint }> => {
    const { entries, index } = await read(api, `/v1/kv/${prefix}/`, after, signal);
    const ledger = entries.find(({ Key }) => Key === ledgerKey);
    checkFlags(ledger, 'semaphore');
    const { Limit, Holders } = ledger?.Value.length
      ? ledgerShape(parseJson(Buffer.from(ledger.Value).toString(), ledgerKey), ledgerKey)
      : { Limit: limit, Holders: {} };
    if (Limit !== limit) throw new PraetorError('failed_precondition', `the prefix is in use with -n=${Limit}`);
    const live = new Set(entries.map(({ Session }) => Session));
    return {
      holders: Object.keys(Holders).filter((holder) => live.has(holder)),
      version: ledger?.ModifyIndex ?? 0n,
      index,
    };
  };
  const record = async (holders: readonly string[], cas: bigint, signal: AbortSignal): Promise<boolean> => {
    const ledger = JSON.stringify({
      Limit: limit,
      Holders: Object.fromEntries(holders.map((holder) => [holder, true])),
    });
    const [method, body] = holders.length > 0 ? ['PUT', ledger] : ['DELETE'];
    return (
      (await api.call(method, `/v1/kv/${ledgerKey}`, { cas, flags: body && FLAGS.semaphore }, body, signal)) === true
    );
  };
  return {
    async acquire(signal) {
      await api.call('PUT', ownPath, { acquire: session, flags: FLAGS.semaphore }, '', signal);
      for (let after = 0n; ; ) {
        const { holders, version, index } = await look(after, signal);
        if (
          holders.includes(session) ||
          (holders.length < limit && (await record([...holders, session], version, signal)))
        )
          return;
        after = index;
      }
    },
    async observe(after, signal) {
      const { holders, index } = await look(after, signal);
      return { isHeld: holders.includes(session), index };
    },
    async release(signal) {
      for (;;) {
        const { holders, version } = await look(0n, signal);
        if (
          !holders.includes(session) ||
          (await record(
            holders.filter((holder) => holder !== session),
            version,
            signal,
          ))
        )
          break;
      }
      await api.call('DELETE', ownPath, {}, undefined, signal);
    },
  };
}

async function read(
  api: HttpApi,
  path: string,
  after: bigint,
  signal: AbortSignal,
): Promise<{ entries: Entry[]; index: bigint }> {
  const params = { recurse: path.endsWith('/'), consistent: true, index: after || undefined, wait: '15s' };
  const { json, index } = await api.get(path, params, signal);
  return { entries: entriesShape(json, 'the answer'), index };
}

function checkFlags(entry: Entry | undefined, kind: keyof typeof FLAGS): void {
  if (entry && entry.Flags !== FLAGS[kind])
    throw new PraetorError('failed_precondition', `the key ${entry.Key} is in use, but not as a ${kind}`);
}
