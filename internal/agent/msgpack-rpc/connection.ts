import { once } from 'node:events';
import type { Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { encode } from '@msgpack/msgpack';
import { invalid, messageOf } from '../../lib/errors.js';
import type { HttpApi } from '../../lib/http/http-api.js';
import type { Json } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { peerOf } from '../../lib/net/address.js';
import type { LoopbackClient } from '../loopback-client.js';
import { commands, type RpcCommand } from './commands.js';
import { framesOf } from './frames.js';

/** The connection is not read while this many commands are unanswered. */
const MOST_AT_ONCE = 16;
const { string, uint64, integer } = shape;
const headerShape = lenient({ Command: string, Seq: uint64, Token: string });

/** One connection of the agent RPC. */
export class RpcConnection {
  readonly #running = new Set<Promise<void>>();
  readonly #over = new AbortController();
  #hasShakenHands = false;
  #monitor: { readonly seq: bigint; readonly stop: AbortController } | undefined;

  constructor(
    private readonly socket: Socket,
    private readonly inner: LoopbackClient,
    private readonly onHandshake: () => void,
  ) {
    socket
      .on('error', () => {})
      .once('close', () => {
        this.#over.abort();
        this.#monitor?.stop.abort();
      });
  }

  /** A malformed frame closes the connection, because the start of the next command is then unknown. */
  async run(): Promise<void> {
    const frames = framesOf(this.socket.iterator({ destroyOnReturn: false }));
    const next = async (): Promise<Json | undefined> => (await frames.next()).value;
    let seq = 0n;
    try {
      for (let frame = await next(); frame !== undefined; frame = await next()) {
        const header = headerShape(frame, 'the header');
        seq = header.Seq;
        await this.#take(header, next);
        if (this.#running.size >= MOST_AT_ONCE) await Promise.race(this.#running);
        await this.#drained();
        seq = 0n;
      }
    } catch (error) {
      this.#send(seq, messageOf(error));
    }
    await this.end();
  }

  /** Answers the commands in progress, and closes the connection. */
  async end(): Promise<void> {
    await Promise.all(this.#running);
    this.#monitor?.stop.abort();
    this.socket.resume().destroySoon();
  }

  async #take(
    { Command: name, Seq: seq, Token: token }: ReturnType<typeof headerShape>,
    body: () => Promise<Json | undefined>,
  ): Promise<void> {
    if (name === 'handshake') return this.#shakeHands(seq, await body());
    if (!this.#hasShakenHands) throw invalid('Handshake required');
    const api = this.inner(token, peerOf(this.socket));
    if (name === 'monitor') return await this.#startMonitor(seq, api, await body());
    if (name === 'stop') return this.#stopMonitor(seq, await body());
    const command = commands.get(name);
    if (!command) throw invalid('Unsupported command');
    const given = command.hasBody ? await body() : undefined;
    if (command.hasBody && given === undefined) throw invalid(`${name} needs a body`);
    const answered = this.#answer(seq, command, api, given).finally(() => this.#running.delete(answered));
    this.#running.add(answered);
  }

  async #answer(seq: bigint, { run, empty }: RpcCommand, api: HttpApi, body: Json | undefined): Promise<void> {
    try {
      this.#send(seq, '', await run(api, body));
    } catch (error) {
      this.#send(seq, messageOf(error), empty);
    }
  }

  #shakeHands(seq: bigint, body: Json | undefined): void {
    if (lenient({ Version: integer })(body, 'body').Version !== 1) return this.#send(seq, 'Unsupported IPC version');
    this.#send(seq, this.#hasShakenHands ? 'Handshake already performed' : '');
    this.#hasShakenHands = true;
    this.onHandshake();
  }

  async #startMonitor(seq: bigint, api: HttpApi, body: Json | undefined): Promise<void> {
    if (this.#monitor) return this.#send(seq, 'Monitor already exists');
    const monitor = { seq, stop: new AbortController() };
    try {
      const { LogLevel: loglevel } = lenient({ LogLevel: string })(body, 'body');
      this.#monitor = monitor;
      const log = await api.stream('GET', '/v1/agent/monitor', { loglevel }, undefined, monitor.stop.signal);
      this.#send(seq, '');
      // While the reader is behind, the route drops lines and counts them.
      const lines = createInterface({ input: log }).on('error', () => {});
      lines.on('line', (line) => {
        if (this.#monitor === monitor) this.#send(seq, '', { Log: line });
        if (!this.socket.writableNeedDrain || log.isPaused()) return;
        log.pause();
        this.socket.once('drain', () => log.resume());
      });
      log.on('error', () => {}).once('close', () => this.#forget(monitor));
    } catch (error) {
      this.#forget(monitor);
      this.#send(seq, messageOf(error));
    }
  }

  #stopMonitor(seq: bigint, body: Json | undefined): void {
    const monitor = this.#monitor;
    if (monitor?.seq === lenient({ Stop: uint64 })(body, 'body').Stop) this.#forget(monitor);
    this.#send(seq, '');
  }

  #forget(monitor: { readonly stop: AbortController }): void {
    monitor.stop.abort();
    if (this.#monitor === monitor) this.#monitor = undefined;
  }

  // In one write, so that no log line comes between a header and its body.
  #send(seq: bigint, error: string, body?: object): void {
    const header = { Seq: seq < 2n ** 32n ? Number(seq) : seq, Error: error };
    const frames = [header, ...(body ? [body] : [])].map((frame) => encode(frame, { useBigInt64: true }));
    if (this.socket.writable) this.socket.write(Buffer.concat(frames));
  }

  async #drained(): Promise<void> {
    if (this.socket.writableNeedDrain) await once(this.socket, 'drain', { signal: this.#over.signal });
  }
}
