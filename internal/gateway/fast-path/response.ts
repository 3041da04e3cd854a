import { STATUS_CODES } from 'node:http';
import { Writable } from 'node:stream';
import type { PlainResponse } from '../messages.js';
import type { FastRequest } from './request.js';

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const NOT_IN_A_VALUE = /[^\t\x20-\x7e\x80-\xff]/;

/** An answer that fits in one write. */
interface Small {
  readonly status: number;
  readonly body: Uint8Array | string;
}

/** Thousands of parked queries may wake with the same answer. The encoded bytes are reused from the second one on. */
let last: { answer: Small; headers: readonly string[]; date: string; bytes?: Buffer } | undefined;

export class FastResponse implements PlainResponse {
  statusCode = 200;
  headersSent = false;
  writableFinished = false;
  destroyed = false;
  #head = '';
  #hasLength = false;
  #listeners: (() => void)[] | undefined;

  constructor(
    readonly req: FastRequest,
    /** Called once the connection is free for the next request. */
    private readonly finished: () => void,
  ) {}

  writeHead(status: number, headers: readonly string[]): this {
    if (!(status >= 100 && status <= 999)) throw new RangeError(`${status} is no HTTP status`);
    let head = `HTTP/1.1 ${status | 0} ${STATUS_CODES[status] ?? 'unknown'}\r\n`;
    let hasDate = false;
    for (let i = 0; i < headers.length; i += 2) {
      const name = headers[i] ?? '';
      const value = headers[i + 1] ?? '';
      if (!TOKEN.test(name) || NOT_IN_A_VALUE.test(value))
        throw new TypeError(`the header ${JSON.stringify(name)} holds a character that HTTP does not allow`);
      head += `${name}: ${value}\r\n`;
      hasDate ||= isNamed(name, 'date');
      this.#hasLength ||= isNamed(name, 'content-length');
    }
    this.#head = hasDate ? head : head + dateLine();
    this.statusCode = status;
    this.headersSent = true;
    return this;
  }

  end(body: Uint8Array | string): void {
    if (this.destroyed) return;
    const { socket } = this.req;
    const head = `${this.#head}\r\n`;
    if (!this.#mayHaveBody) socket.write(head, 'latin1');
    else if (typeof body === 'string') socket.write(head + body);
    else this.#writeTogether([head, body]);
    this.#finish();
  }

  /** Does what `writeHead` and `end` do, for an answer that never changes and may be sent to many. */
  sendShared(answer: Small, headers: readonly string[]): void {
    const { status, body } = answer;
    const date = dateLine();
    if (last?.answer !== answer || last.date !== date || !areSame(last.headers, headers)) {
      this.writeHead(status, headers).end(body);
      last = { answer, headers, date };
      return;
    }
    last.bytes ??= this.writeHead(status, headers).#withHead(body);
    this.statusCode = status;
    this.headersSent = true;
    if (this.destroyed) return;
    this.req.socket.write(last.bytes);
    this.#finish();
  }

  openBody(): Writable {
    const { socket } = this.req;
    const isChunked = this.#mayHaveBody && !this.#hasLength;
    const body = new Writable({
      write: (chunk: Buffer, _, done) => {
        if (chunk.length === 0 || !this.#mayHaveBody) return done();
        this.#writeTogether(isChunked ? [`${chunk.length.toString(16)}\r\n`, chunk, '\r\n'] : [chunk]);
        return socket.writableNeedDrain ? void socket.once('drain', done) : done();
      },
      final: (done) => {
        if (isChunked) socket.write('0\r\n\r\n');
        done();
        this.#finish();
      },
    });
    if (this.destroyed) return body.destroy();
    this.once('close', () => this.writableFinished || body.destroy());
    socket.write(`${this.#head}${isChunked ? 'Transfer-Encoding: chunked\r\n' : ''}\r\n`, 'latin1');
    return body;
  }

  once(_: 'close', listener: () => void): void {
    this.#listeners ??= [];
    this.#listeners.push(listener);
  }

  destroy(): void {
    if (!this.destroyed) this.req.socket.destroy();
  }

  /**
   * Notifies the listeners on a later turn. When thousands of requests are answered together, none then waits for the
   * others' clean-up.
   */
  close(): void {
    if (this.destroyed) return;
    this.destroyed = true;
    for (const listener of this.#listeners ?? []) process.nextTick(listener);
  }

  get #mayHaveBody(): boolean {
    return this.statusCode >= 200 && this.statusCode !== 204 && this.statusCode !== 304;
  }

  #withHead(body: Uint8Array | string): Buffer {
    const head = `${this.#head}\r\n`;
    if (!this.#mayHaveBody) return Buffer.from(head, 'latin1');
    return typeof body === 'string' ? Buffer.from(head + body) : Buffer.concat([Buffer.from(head, 'latin1'), body]);
  }

  #writeTogether(parts: readonly (Uint8Array | string)[]): void {
    const { socket } = this.req;
    socket.cork();
    for (const part of parts) socket.write(part, 'latin1');
    socket.uncork();
  }

  #finish(): void {
    this.writableFinished = true;
    this.close();
    this.finished();
  }
}

function areSame(a: readonly string[], b: readonly string[]): boolean {
  return a.length === b.length && a.every((text, n) => text === b[n]);
}

function isNamed(name: string, wanted: string): boolean {
  return name.length === wanted.length && name.toLowerCase() === wanted;
}

let dated = { second: 0, line: '' };

function dateLine(): string {
  const second = Math.floor(Date.now() / 1000);
  if (second !== dated.second) dated = { second, line: `Date: ${new Date(second * 1000).toUTCString()}\r\n` };
  return dated.line;
}
