import type { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { messageOf, PraetorError, systemCodeOf } from '../lib/errors.js';
import { type Json, parseJson } from '../lib/json/exact.js';
import { type Connection, type ConnectionFlags, connectionFlags, resolveConnection } from './connection.js';
import { type FlagValues, flag } from './flags.js';

/** The flags of every command that calls /v1. */
export const apiFlags = {
  ...connectionFlags,
  datacenter: flag.string('NAME', "The datacenter (default: the agent's)"),
  stale: flag.switch('Let any server answer a read, even one that is behind'),
};

/** A value of true gives a parameter with no value. False and undefined give none. */
export type QueryParams = Record<string, string | bigint | boolean | undefined>;

type Body = Uint8Array | string | Readable;

/** Calls an agent's /v1 routes. It uses node:http, which starts quickly and sends a path exactly as it is given. */
export class HttpApi {
  private constructor(
    private readonly connection: Connection,
    private readonly common: QueryParams,
  ) {}

  static async connect(flags: ConnectionFlags & Partial<FlagValues<typeof apiFlags>>): Promise<HttpApi> {
    const connection = await resolveConnection(flags);
    const { namespace, partition } = connection;
    return new HttpApi(connection, {
      dc: flags.datacenter,
      stale: flags.stale,
      ns: namespace || undefined,
      partition: partition || undefined,
    });
  }

  /** Resolves to the answer's JSON, or to nothing if it is empty or a GET's empty 404. Any other failure is thrown. */
  async call(method: string, path: string, params: QueryParams = {}, body?: Body): Promise<Json | undefined> {
    const text = (await buffer(await this.stream(method, path, params, body))).toString();
    return text === '' ? undefined : parseJson(text, "the agent's answer");
  }

  /** The same, with the body left to be read. */
  async stream(method: string, path: string, params: QueryParams = {}, body?: Body): Promise<IncomingMessage> {
    const response = await this.#send(
      method,
      path.split('/').map(encodeURIComponent).join('/') + queryOf({ ...this.common, ...params }),
      body,
    );
    const isAbsent = response.statusCode === 404 && method === 'GET' && response.headers['content-length'] === '0';
    if (response.statusCode === 200 || isAbsent) return response;
    throw new PraetorError(
      'unknown',
      `Unexpected response code: ${response.statusCode} (${(await buffer(response)).toString().trim()})`,
    );
  }

  async #send(method: string, target: string, body: Body | undefined): Promise<IncomingMessage> {
    const { url, headers, options } = this.connection;
    const { request } = await (url.startsWith('https:') ? import('node:https') : import('node:http'));
    const path = new URL(url).pathname.replace(/\/$/, '') + target;
    return await new Promise((resolve, reject) => {
      const sent = request(url, { ...options, method, path, headers }, resolve).on('error', (cause) =>
        reject(unreachable(this.connection, cause)),
      );
      if (body instanceof Readable) return void body.on('error', reject).pipe(sent);
      // Node gives the body of a DELETE no length by itself.
      if (body !== undefined) sent.setHeader('Content-Length', Buffer.byteLength(body));
      sent.end(body);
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
