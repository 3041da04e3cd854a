import type { IncomingMessage } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { messageOf, PraetorError, systemCodeOf } from '../lib/errors.js';
import { type Json, parseJson } from '../lib/json/exact.js';
import { type Connection, connectionFlags, resolveConnection } from './connection.js';
import { type FlagValues, flag } from './flags.js';

/** The flags of every command that calls /v1. */
export const apiFlags = {
  ...connectionFlags,
  datacenter: flag.string('NAME', "The datacenter (default: the agent's)"),
  stale: flag.switch('Let any server answer a read, even one that is behind'),
};

/** A value of true gives a parameter with no value. False and undefined give none. */
export type QueryParams = Record<string, string | bigint | boolean | undefined>;

/** Calls an agent's /v1 routes. It uses node:http, which starts quickly and sends a path exactly as it is given. */
export class HttpApi {
  private constructor(
    private readonly connection: Connection,
    private readonly common: QueryParams,
  ) {}

  static async connect(flags: FlagValues<typeof apiFlags>): Promise<HttpApi> {
    const connection = await resolveConnection(flags);
    const { namespace, partition } = connection;
    return new HttpApi(connection, {
      dc: flags.datacenter,
      stale: flags.stale,
      ns: namespace || undefined,
      partition: partition || undefined,
    });
  }

  /** Resolves to the answer's JSON, or to nothing for a GET's empty 404. Any other failure is thrown. */
  async call(method: string, path: string, params: QueryParams, body?: Uint8Array): Promise<Json | undefined> {
    const response = await this.#send(
      method,
      `${path.split('/').map(encodeURIComponent).join('/')}${queryOf({ ...this.common, ...params })}`,
      body,
    );
    const text = (await buffer(response)).toString();
    if (response.statusCode === 404 && method === 'GET' && text === '') return undefined;
    if (response.statusCode !== 200)
      throw new PraetorError('unknown', `Unexpected response code: ${response.statusCode} (${text.trim()})`);
    return parseJson(text, "the agent's answer");
  }

  async #send(method: string, target: string, body: Uint8Array | undefined): Promise<IncomingMessage> {
    const { url, headers, options } = this.connection;
    const { request } = await (url.startsWith('https:') ? import('node:https') : import('node:http'));
    const path = new URL(url).pathname.replace(/\/$/, '') + target;
    return await new Promise((resolve, reject) => {
      request(url, { ...options, method, path, headers }, resolve)
        .on('error', (cause) => reject(unreachable(this.connection, cause)))
        .end(body);
    });
  }
}

export function unreachable({ url, options }: Connection, cause: unknown): PraetorError {
  const message = `cannot reach the agent at ${options.socketPath ?? url}: ${messageOf(cause) || systemCodeOf(cause)}`;
  return new PraetorError('unavailable', `${message}. Check that it runs, or set -http-addr`, { cause });
}

function queryOf(params: QueryParams): string {
  const pairs = Object.entries(params)
    .filter(([, value]) => value !== undefined && value !== false)
    .map(([name, value]) => (value === true ? name : `${name}=${encodeURIComponent(String(value))}`));
  return pairs.length > 0 ? `?${pairs.join('&')}` : '';
}
