import { createHash } from 'node:crypto';
import { create } from '@bufbuild/protobuf';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import type { Steps } from '../../lib/async/steps.js';
import { invalid, PraetorError } from '../../lib/errors.js';
import { fromRowKey, toRowKey } from '../../storage/index-keys.js';
import type { Call } from '../access.js';
import { parseSelector } from '../labels.js';
import type { Platform } from '../platform.js';
import type { StateView } from '../view.js';
import { compileResourceFilter } from './filter.js';
import { parseTenancy, parseType } from './requests.js';
import { resourceToWire } from './wire.js';

/** A page ends after this much data, so that it fits the 4 MiB that gRPC clients accept by default. */
const PAGE_BYTES = 2 * 2 ** 20;
const ENVELOPE_BYTES = 300;

/** Serves List. Its pages all come from one clone of the state, which is kept while they are being fetched. */
export function* listing(
  platform: Platform,
  present: StateView,
  request: wire.ListRequest,
  call: Call,
): Steps<wire.ListResponse> {
  const { pageSize, pageToken, filter, namePrefix: prefix, match, labelSelector } = request;
  const type = parseType(platform.registry, request.type, 'type');
  const namespace = parseTenancy(type, request.tenancy, true);
  const matches = filter ? compileResourceFilter(type, filter) : undefined;

  const fingerprint = fingerprintOf([
    type.id,
    namespace || call.namespace,
    prefix,
    filter,
    match?.index,
    match?.value,
    ...(labelSelector ? [labelSelector] : []),
  ]);
  const start = pageToken ? parseToken(pageToken, fingerprint) : undefined;
  const state = start ? yield* platform.snapshots.finding(start.index) : present.source.state;
  if (!state) throw new PraetorError('out_of_range', 'the page token has expired: list again from the first page');
  const resources: wire.Resource[] = [];
  let [last, bytes, nextPageToken] = ['', 0, ''];
  const view = platform.viewOf(state, call);
  view.authorizeList(type, { namespace, prefix });
  yield* view.walkingLabelled(
    type,
    { namespace, prefix, match },
    parseSelector(labelSelector),
    start?.after,
    (resource, indexKey) => {
      if (matches && !matches(resource)) return true;
      const encoded = resourceToWire(resource, type);
      bytes += ENVELOPE_BYTES + indexKey.length + (encoded.data?.value.length ?? 0);
      if (pageSize > 0 && last && (resources.length === pageSize || bytes > PAGE_BYTES)) {
        nextPageToken = Buffer.from(`${state.index} ${fingerprint} ${toRowKey(last)}`).toString('base64url');
        return false;
      }
      resources.push(encoded);
      last = indexKey;
      return true;
    },
  );
  if (nextPageToken) platform.snapshots.keep(state);
  return create(wire.ListResponseSchema, { resources, nextPageToken, index: BigInt(state.index) });
}

function fingerprintOf(parts: readonly (string | undefined)[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest('hex').slice(0, 12);
}

function parseToken(token: string, fingerprint: string): { index: number; after: string } {
  const [, index, issuedFor, after] = /^(\d+) (\w+) (.+)$/s.exec(Buffer.from(token, 'base64url').toString()) ?? [];
  if (!after || issuedFor !== fingerprint) throw invalid('page_token is not one that this list returned');
  return { index: Number(index), after: fromRowKey(after) };
}
