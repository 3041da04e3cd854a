// One kind of resource on one stream, in both variants of the protocol.
import * as pb from '../../gen/praetor/xds/v1/discovery_pb.js';
import { invalid, orInvalid } from '../lib/errors.js';
import { decodeMessage, encodeMessage } from '../lib/protobuf/messages.js';
import { typeUrlOf } from './envoy.js';
import type { Kind, Packed } from './resources.js';

const MOST_NAMES = 20_000;
const MOST_UNANSWERED = 64;

/** 'whole' is what Envoy calls the state of the world. */
export type Variant = 'whole' | 'delta';
export type Request = pb.DiscoveryRequest | pb.DeltaDiscoveryRequest;

export function decodeRequest(variant: Variant, bytes: Buffer): Request {
  return orInvalid('the request is not one of xDS', () =>
    variant === 'whole'
      ? decodeMessage(pb.DiscoveryRequestSchema, bytes)
      : decodeMessage(pb.DeltaDiscoveryRequestSchema, bytes),
  );
}

export class Subscription {
  readonly names = new Set<string>();
  /** The versions that were last sent. They keep a resource from being sent again while its answer is awaited. */
  readonly sent = new Map<string, string>();
  /** By nonce, the names in each response that the client has not yet answered. */
  readonly #unanswered = new Map<string, readonly string[]>();
  /**
   * The names in responses that the client refused. One invalid resource has a whole response refused, so the client
   * may lack the valid ones too. They are sent again with the next change: sending them at once would never end.
   */
  readonly #refused = new Set<string>();
  /**
   * Only listeners and clusters allow wildcard subscriptions, and have their removals sent. Other resources are removed
   * with what refers to them.
   */
  readonly #isListed: boolean;
  #wantsAll: boolean | undefined;
  #responses = 0;
  /** The nonce of the last response that held a change. */
  #lastChange = 0;
  /** A refusal has come after a later change, which may have mended what was refused. */
  #isResendDue = false;

  constructor(
    private readonly kind: Kind,
    private readonly variant: Variant,
  ) {
    this.#isListed = kind === 'cluster' || kind === 'listener';
  }

  get wantsAll(): boolean {
    return this.#isListed && (this.#wantsAll === true || this.names.has('*'));
  }

  /** Returns whether the names have changed. */
  take(request: Request): boolean {
    this.#takeAnswer(request);
    const isWhole = 'resourceNames' in request;
    const listed = new Set(isWhole ? request.resourceNames : []);
    const added = isWhole ? [...listed].filter((name) => !this.names.has(name)) : request.resourceNamesSubscribe;
    const removed = isWhole ? [...this.names].filter((name) => !listed.has(name)) : request.resourceNamesUnsubscribe;
    // To name nothing at first is to ask for everything.
    if (this.#wantsAll === undefined || removed.includes('*') || (isWhole && added.length > 0))
      this.#wantsAll = this.#wantsAll === undefined && added.length === 0;
    for (const name of [...added, ...removed]) this.sent.delete(name);
    for (const name of removed) this.names.delete(name);
    for (const name of added) this.names.add(name);
    if (!isWhole)
      for (const [name, version] of Object.entries(request.initialResourceVersions)) this.sent.set(name, version);
    if (this.names.size + this.sent.size > 2 * MOST_NAMES)
      throw invalid(`a stream follows at most ${MOST_NAMES} resources of a kind`);
    return added.length + removed.length > 0;
  }

  /** What the client lacks of these, if anything, and the names of those that have changed. */
  update(all: ReadonlyMap<string, Packed>): { response: Buffer; changed: string[] } | undefined {
    const wanted = new Map([...all].filter(([name]) => this.wantsAll || this.names.has(name)));
    const isNew = ([name, { version }]: [string, Packed]): boolean => this.sent.get(name) !== version;
    const gone = [...this.sent.keys()].filter((name) => !wanted.has(name));
    const hasChange = gone.length > 0 || [...wanted].some(isNew);
    const again = new Set(hasChange || this.#isResendDue ? this.#refused : []);
    this.#isResendDue = false;
    if (hasChange) this.#lastChange = this.#responses + 1;
    for (const name of again) this.#refused.delete(name);
    for (const name of gone) this.sent.delete(name);
    const changed = [...wanted].filter((entry) => isNew(entry) || again.has(entry[0]));
    const removedResources = this.#isListed
      ? [...new Set([...gone, ...again])].filter((name) => !wanted.has(name))
      : [];
    // A client waits for its first answer, even if there is nothing in that.
    const isOwed = this.#responses === 0 && (this.wantsAll || wanted.size > 0);
    if (changed.length + removedResources.length === 0 && !isOwed) return undefined;
    for (const [name, { version }] of changed) this.sent.set(name, version);
    const [typeUrl, nonce] = [typeUrlOf(this.kind), String(++this.#responses)];
    this.#awaitAnswer(nonce, [...changed.map(([name]) => name), ...removedResources]);
    const response =
      this.variant === 'whole'
        ? encodeMessage(pb.DiscoveryResponseSchema, {
            typeUrl,
            nonce,
            versionInfo: nonce,
            resources: [...(this.#isListed ? wanted : changed)].map(([, { any }]) => any),
          })
        : encodeMessage(pb.DeltaDiscoveryResponseSchema, {
            typeUrl,
            nonce,
            removedResources,
            resources: changed.map(([name, { any, version }]) => ({ name, version, resource: any })),
          });
    return { response, changed: changed.map(([name]) => name) };
  }

  #awaitAnswer(nonce: string, names: readonly string[]): void {
    this.#unanswered.set(nonce, names);
    // A client that never answers must not make this grow.
    this.#unanswered.delete(String(Number(nonce) - MOST_UNANSWERED));
  }

  #takeAnswer({ responseNonce, errorDetail }: Request): void {
    if (errorDetail && this.#unanswered.has(responseNonce) && Number(responseNonce) < this.#lastChange)
      this.#isResendDue = true;
    for (const name of this.#unanswered.get(responseNonce) ?? [])
      if (errorDetail) this.#refused.add(name);
      else this.#refused.delete(name);
    this.#unanswered.delete(responseNonce);
  }
}
