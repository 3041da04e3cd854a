// A server's end of the stream of packed requests. Each frame is served as an HTTP request of its own.
import { constants, type OutgoingHttpHeaders, type ServerHttp2Stream } from 'node:http2';
import { PassThrough, type Writable } from 'node:stream';
import type { PlainResponse, WholeRequest } from '../../../gateway/messages.js';
import {
  type AnswerHead,
  type CancelHead,
  FAILED,
  FrameWriter,
  frameReader,
  MOST_PACKED_BYTES,
  REFUSED,
  type RequestHead,
} from './frames.js';

const MOST_FRAME_BYTES = 3 * MOST_PACKED_BYTES;

export function servePacked(
  stream: ServerHttp2Stream,
  handle: (request: WholeRequest, response: PackedResponse) => void,
): void {
  const channel: Channel = { stream, writer: new FrameWriter(stream), open: new Map(), endIfDone };
  const { localAddress, remoteAddress } = stream.session?.socket ?? {};
  const socket = { destroyed: false, localAddress, remoteAddress };
  const read = frameReader(MOST_FRAME_BYTES, (head, body) => {
    if (isCancelHead(head)) return channel.open.get(head[0])?.cancel();
    if (!isRequestHead(head) || channel.open.has(head[0])) throw new Error('a frame is malformed');
    const [id, method, url, headers] = head;
    const request = { method, url, headers, body, socket, stream };
    handle(request, new PackedResponse(request, id, channel));
  });
  function endIfDone(): void {
    if (channel.open.size === 0 && stream.readableEnded) channel.writer.end();
  }
  stream.respond({ ':status': 200 });
  stream.on('data', (chunk: Buffer) => {
    try {
      read(chunk);
    } catch {
      return stream.close(constants.NGHTTP2_PROTOCOL_ERROR);
    }
    // An agent that does not read its answers gets no more of them.
    if (stream.writableNeedDrain) stream.pause().once('drain', () => stream.resume());
  });
  stream.once('end', endIfDone).once('close', () => {
    socket.destroyed = true;
    for (const response of channel.open.values()) response.close();
  });
}

function isCancelHead(head: unknown): head is CancelHead {
  return Array.isArray(head) && head.length === 1 && typeof head[0] === 'number';
}

function isRequestHead(head: unknown): head is RequestHead {
  if (!Array.isArray(head)) return false;
  const [id, method, path, headers]: unknown[] = head;
  if (typeof id !== 'number' || typeof method !== 'string' || typeof path !== 'string') return false;
  return (
    typeof headers === 'object' &&
    headers !== null &&
    Object.values(headers).every((value) => typeof value === 'string')
  );
}

interface Channel {
  readonly stream: ServerHttp2Stream;
  readonly writer: FrameWriter<AnswerHead>;
  readonly open: Map<number, PackedResponse>;
  endIfDone(): void;
}

export class PackedResponse implements PlainResponse {
  statusCode = 200;
  headersSent = false;
  writableFinished = false;
  destroyed = false;
  #headers: readonly string[] = [];
  #listeners: (() => void)[] | undefined;
  #pushed: Writable | undefined;

  constructor(
    readonly req: WholeRequest,
    private readonly id: number,
    private readonly channel: Channel,
  ) {
    channel.open.set(id, this);
  }

  writeHead(status: number, headers: readonly string[]): this {
    this.statusCode = status;
    this.#headers = headers;
    this.headersSent = true;
    return this;
  }

  end(body: Uint8Array | string): void {
    if (this.destroyed) return;
    if (body.length > MOST_PACKED_BYTES && this.channel.stream.pushAllowed) return void this.openBody().end(body);
    this.channel.writer.write([this.id, this.statusCode, this.#headers], body);
    this.writableFinished = true;
    this.close();
  }

  openBody(): Writable {
    const body = new PassThrough().on('error', () => {});
    if (this.destroyed || !this.channel.stream.pushAllowed) {
      this.destroy();
      return body.destroy();
    }
    this.#pushed = body;
    const headers: OutgoingHttpHeaders = { ':status': this.statusCode };
    for (let i = 0; i < this.#headers.length; i += 2)
      headers[this.#headers[i]?.toLowerCase() ?? ''] = this.#headers[i + 1];
    this.channel.stream.pushStream({ ':path': `/${this.id}` }, (error, pushed) => {
      if (error) return this.destroy();
      if (body.destroyed) return void pushed.on('error', () => {}).destroy(new Error('the answer has failed'));
      // The pushed stream needs nothing more of the shared one.
      this.#leave();
      pushed
        .on('error', () => {})
        .once('close', () => {
          this.writableFinished = body.readableEnded;
          // An agent that has refused the push still waits for an answer.
          if (pushed.rstCode) this.channel.writer.write([this.id, FAILED, []], '');
          this.close();
          body.destroy();
        });
      // `close` would end the stream first, and the answer would look whole.
      body.once('close', () => body.readableEnded || pushed.destroy(new Error('the answer was cut short')));
      if (pushed.destroyed || pushed.closed) return;
      pushed.respond(headers);
      body.pipe(pushed);
    });
    return body;
  }

  once(_: 'close', listener: () => void): void {
    this.#listeners ??= [];
    this.#listeners.push(listener);
  }

  destroy(): void {
    if (this.#isOpen) this.channel.writer.write([this.id, FAILED, []], '');
    this.cancel();
  }

  /** Tells the agent to ask another server. */
  refuse(): void {
    if (this.#isOpen) this.channel.writer.write([this.id, REFUSED, []], '');
    this.cancel();
  }

  cancel(): void {
    this.#pushed?.destroy();
    this.close();
  }

  close(): void {
    if (this.destroyed) return;
    this.destroyed = true;
    this.#leave();
    for (const listener of this.#listeners ?? []) process.nextTick(listener);
  }

  get #isOpen(): boolean {
    return this.channel.open.get(this.id) === this;
  }

  #leave(): void {
    if (!this.#isOpen) return;
    this.channel.open.delete(this.id);
    this.channel.endIfDone();
  }
}
