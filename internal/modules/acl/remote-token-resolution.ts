// Resolves a token in the primary datacenter at its first use here, and then watches it for changes. The result is
// stored, so it applies on every server, wakes parked queries, and survives a restart during an outage.
import { setTimeout as delay } from 'node:timers/promises';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { LRUCache } from 'lru-cache';
import { BorrowRequestSchema, HearingSchema } from '../../../gen/praetor/acl/v1/borrowing_pb.js';
import { type Grants, GrantsSchema } from '../../../gen/praetor/acl/v1/calls_pb.js';
import {
  type Controller,
  defineCommand,
  defineController,
  defineQuery,
  type Module,
  PraetorError,
  type Query,
  type Runnable,
  type TokenLoader,
  tokenLoaders,
} from '../../../sdk/authoring.js';
import { hasCode, invalid, messageOf } from '../../lib/errors.js';
import { sleep, systemClock } from '../../lib/time/clock.js';
import type { Primary, Wait } from '../replication/index.js';
import { type AclConfig, aclNotFound } from './common.js';
import { grantsOfSecret } from './grants.js';
import { BorrowedToken, isRemoteToken, nameOfRemoteToken, OUTAGE, Outage } from './remote-tokens.js';

const PROBE_EVERY_MS = 1000;
/** During an outage the primary is still tried for this long, since it may be back before gossip has noticed. */
const WAIT_IN_OUTAGE_MS = 500;
const RETRY_MS = 2000;
/** A token that was just refused is not asked about again for this long. */
const REFUSAL_MS = 1000;

interface LookupResult {
  readonly isDown: boolean;
  readonly token: { readonly secret: string; readonly grants?: Grants };
  readonly index: number;
  readonly reason?: string;
}

type Ask = (secret: string, isBackground: boolean, wait?: Wait) => Promise<LookupResult>;

const record = defineCommand({
  name: 'acl.record-hearing',
  input: HearingSchema,
  output: EmptySchema,
  run(tx, { isDown, token }) {
    if (!tx.caller.system)
      throw new PraetorError('permission_denied', 'Permission denied: only a server hears the primary');
    if (isDown) tx.write(Outage, { name: OUTAGE, data: {} });
    else tx.delete(Outage, OUTAGE);
    if (isDown || !token) return {};
    const name = nameOfRemoteToken(token.secret);
    if (token.grants) tx.write(BorrowedToken, { name, data: token });
    else tx.delete(BorrowedToken, name);
    return {};
  },
});

/** The primary datacenter serves token lookups, and every secondary one makes them. */
export function remoteTokenResolution(config: AclConfig): Module {
  const lookup = lookupQuery(config);
  const { primary, datacenter } = config;
  if (!primary) return { queries: [lookup] };
  const ask: Ask = (secret, isBackground, wait) =>
    primary.ask(lookup, { datacenter }, { token: secret, isBackground, wait }).then(
      ({ value: grants, index }) => ({ isDown: false, token: { secret, grants }, index }),
      (error: unknown) => {
        if (hasCode(error, 'permission_denied')) return { isDown: false, token: { secret }, index: 0 };
        // Only an outage triggers the down policy. A primary that is misconfigured, or is rate limiting, does not.
        if (!hasCode(error, 'unavailable') && !hasCode(error, 'unknown')) throw error;
        return { isDown: true, token: { secret }, index: 0, reason: messageOf(error) };
      },
    );
  return {
    types: [BorrowedToken, Outage],
    commands: [record],
    queries: [lookup],
    controllers: [follower(ask)],
    runnables: [prober(ask, primary.name)],
    extensions: [tokenLoaders.add(fetcher(ask, primary, config))],
  };
}

function lookupQuery(config: AclConfig): Query<typeof BorrowRequestSchema, typeof GrantsSchema> {
  return defineQuery({
    name: 'acl.lend',
    input: BorrowRequestSchema,
    output: GrantsSchema,
    run(view, { datacenter }) {
      if (config.primary)
        throw invalid(
          `the datacenters disagree on primary_datacenter: in ${config.datacenter} it is ${config.primary.name}`,
        );
      const grants = grantsOfSecret(view.system, view.caller.token, { ...config, datacenter });
      if (grants.local) throw aclNotFound();
      return grants;
    },
  });
}

function fetcher(ask: Ask, primary: Primary, config: AclConfig): TokenLoader {
  const pending = new Map<string, Promise<void>>();
  const refused = new LRUCache<string, true>({ max: 4096, ttl: REFUSAL_MS });
  return (secret, view, system) => {
    if (!isRemoteToken(view, secret, config)) return undefined;
    const name = nameOfRemoteToken(secret);
    const wasDown = view.get(Outage, OUTAGE) !== undefined;
    if (view.get(BorrowedToken, name) || refused.has(name) || (wasDown && !primary.isUp())) return undefined;
    // Such a secret cannot be sent in a header, so it matches no token. Trying to send it would look like an outage.
    if (!/^([\x21-\x7e]([\x20-\x7e]{0,510}[\x21-\x7e])?)?$/.test(secret)) return undefined;
    const fetch = async (): Promise<void> => {
      const { isDown, token } = await ask(secret, false);
      if (token.grants || isDown !== wasDown) await system.run(record, { isDown, token });
      if (!token.grants && !isDown) refused.set(name, true);
    };
    const fetched = pending.get(name) ?? fetch().finally(() => pending.delete(name));
    pending.set(name, fetched);
    return wasDown ? Promise.race([fetched, delay(WAIT_IN_OUTAGE_MS)]) : fetched;
  };
}

/** Keeps one blocking query open on the primary for each remotely resolved token, until that token is gone. */
function follower(ask: Ask): Controller {
  return defineController({
    name: 'acl/borrowed-tokens',
    for: BorrowedToken,
    workers: Number.POSITIVE_INFINITY,
    timeoutMs: Number.POSITIVE_INFINITY,
    async reconcile({ resource, run, signal }) {
      for (let index = 0; !signal.aborted; ) {
        const heard = await ask(resource.data.secret, true, index > 0 ? { index, signal } : undefined);
        index = heard.index;
        if (heard.isDown) await sleep(systemClock, RETRY_MS * (1 + Math.random()), signal);
        else await run(record, { token: heard.token });
        if (!heard.isDown && !heard.token.grants) return;
      }
    },
  });
}

function prober(ask: Ask, primary: string): Runnable {
  return {
    name: 'acl/primary-probe',
    async run({ client, run, log, signal }) {
      while (!signal.aborted) {
        const { isDown, reason } = await ask('', true);
        if (isDown !== Boolean(await client.read(Outage, OUTAGE))) {
          await run(record, { isDown });
          log[isDown ? 'warn' : 'info'](
            { primary, reason },
            `the primary datacenter ${isDown ? 'does not answer' : 'answers'}`,
          );
        }
        await sleep(systemClock, PROBE_EVERY_MS, signal);
      }
    },
  };
}
