import { Auth } from '../../../gen/etcdserverpb/etcd_pb.js';
import { messageOf, quote } from '../../lib/errors.js';
import { statusOf } from '../../lib/grpc/calls.js';
import type { Channel, Metadata } from '../../lib/grpc/channel.js';
import { CallError, Status } from '../../lib/grpc/wire.js';

export interface EtcdUser {
  readonly name: string;
  /** Called for each authentication, so that a password can change while the server runs. */
  password(): Promise<string>;
}

const AUTHENTICATE_TIMEOUT_MS = 5000;
/** Checking a password costs etcd a bcrypt hash, so a refused one is not sent again for this long. */
const RETRY_REFUSED_MS = 2000;

/** Gets and keeps the token for one member. Each member expires tokens by itself, and forgets them when it restarts. */
export class EtcdToken {
  /** Resolves to an empty token if etcd has authentication turned off. */
  #token: Promise<string> | undefined;
  #value: string | undefined;

  constructor(
    private readonly channel: Channel,
    private readonly user: EtcdUser,
    private readonly metadata: Metadata,
  ) {}

  /** Concurrent callers share one authentication, but each waits for it only as long as its own timeout. */
  async get(timeoutMs: number): Promise<string> {
    if (this.#value !== undefined) return this.#value;
    this.#token ??= this.#authenticate();
    let timer: NodeJS.Timeout | undefined;
    const expired = new Promise<never>((_, reject) => {
      const fail = (): void => reject(new CallError(Status.DEADLINE_EXCEEDED, 'no answer to the authentication'));
      timer = setTimeout(fail, Math.min(timeoutMs, AUTHENTICATE_TIMEOUT_MS));
    });
    return await Promise.race([this.#token, expired]).finally(() => clearTimeout(timer));
  }

  /** Does nothing if another caller has already replaced that token. */
  discard(token: string | undefined): void {
    if (token !== undefined && token === this.#value) [this.#token, this.#value] = [undefined, undefined];
  }

  async #authenticate(): Promise<string> {
    const forget = (): void => {
      this.#token = undefined;
    };
    try {
      this.#value = await this.#request();
      return this.#value;
    } catch (error) {
      if (statusOf(error).code === Status.UNAUTHENTICATED) setTimeout(forget, RETRY_REFUSED_MS).unref();
      else forget();
      throw error;
    }
  }

  async #request(): Promise<string> {
    const { name } = this.user;
    const password = await this.user
      .password()
      .catch((error: unknown) => Promise.reject(new CallError(Status.UNAUTHENTICATED, messageOf(error))));
    try {
      const { authenticate } = Auth.method;
      return (await this.channel.unary(authenticate, { name, password }, AUTHENTICATE_TIMEOUT_MS, this.metadata)).token;
    } catch (error) {
      const { details } = statusOf(error);
      if (details.includes('authentication is not enabled')) return '';
      if (!details.includes('authentication failed')) throw error;
      throw new CallError(
        Status.UNAUTHENTICATED,
        `the user ${quote(name)} or its password was refused: check storage.etcd.username and the password`,
      );
    }
  }
}

/**
 * Whether etcd refused a request for its token: one that has expired, that predates a change of users or roles, or that
 * is missing since authentication was off. Such a request was not applied, so it is safe to send again.
 */
export function needsNewToken(reason: string): boolean {
  return /invalid auth token|revision (of auth store|in header) is old|user name is empty/.test(reason);
}
