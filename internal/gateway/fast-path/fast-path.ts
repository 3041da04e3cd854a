// The objects that node:http creates for each request cost about as much as all the rest of a read. Nearly every
// request on /v1 is simple enough to need none of them. At the first request that is not, the connection is handed to
// node:http permanently.
import type { Socket } from 'node:net';
import type { AcceptPriority } from '../../lib/net/accept-priority.js';
import { FastRequest } from './request.js';
import { FastResponse } from './response.js';

/** A new connection that sends nothing for this long is handed to node:http too, whose timeouts then apply. */
const FIRST_REQUEST_MS = 5000;

export interface FastPathOptions {
  readonly maxHeaderBytes: number;
  readonly accepting: AcceptPriority;
  handle(request: FastRequest, response: FastResponse): void;
  /** Hands the connection to node:http. */
  handOver(socket: Socket): void;
}

/** Serves a connection as long as it sends simple requests, one at a time. */
export class HttpFastPath {
  /** Each connection, with a function that says whether it is idle. */
  readonly #connections = new Map<Socket, () => boolean>();

  constructor(private readonly options: FastPathOptions) {}

  take(socket: Socket): void {
    const { maxHeaderBytes, handle, handOver, accepting } = this.options;
    let response: FastResponse | undefined;
    /** Bytes that arrived while a request was in progress. */
    let early: Buffer | undefined;
    let isHeld = false;
    let silence: NodeJS.Timeout | undefined = setTimeout(() => leave(), FIRST_REQUEST_MS);

    const leave = (bytes?: Buffer): void => {
      if (socket.destroyed) return;
      forget();
      socket.off('data', read).off('end', end).off('close', forget).off('error', ignore);
      handOver(socket);
      if (bytes) socket.emit('data', bytes);
      if (early) socket.resume();
    };
    const finished = (): void => {
      response = undefined;
      if (socket.readableEnded) socket.end();
      else if (early) leave(early);
    };
    const read = (bytes: Buffer): void => {
      if (silence) clearTimeout(silence);
      silence = undefined;
      if (response) {
        early = early ? Buffer.concat([early, bytes]) : bytes;
        // Below this limit the socket is still read, so that a disconnect is noticed.
        if (early.length > socket.readableHighWaterMark) socket.pause();
        return;
      }
      // If the client is not reading its answers, node:http takes over and applies backpressure.
      const request = socket.writableNeedDrain ? undefined : FastRequest.read(bytes, socket, maxHeaderBytes);
      if (!request) return leave(bytes);
      response = new FastResponse(request, finished);
      if (accepting.isHolding) hold(request, response);
      else handle(request, response);
    };
    const hold = (request: FastRequest, held: FastResponse): void => {
      isHeld = true;
      accepting.hold(() => {
        isHeld = false;
        handle(request, held);
        if (socket.readableEnded) setImmediate(end);
      });
    };
    // A client that has half-closed the connection may still want the result of its write. A read is cancelled.
    const end = (): void => {
      if (!isHeld && (!response || response.req.method === 'GET')) socket.end();
    };
    const forget = (): void => {
      clearTimeout(silence);
      this.#connections.delete(socket);
      response?.close();
    };

    this.#connections.set(socket, () => !response && socket.writableLength === 0);
    socket.on('data', read).on('end', end).on('close', forget).on('error', ignore);
  }

  closeIdleConnections(): void {
    for (const [socket, isIdle] of this.#connections) if (isIdle()) socket.destroy();
  }

  closeAllConnections(): void {
    for (const socket of this.#connections.keys()) socket.destroy();
  }
}

/** An error also closes the socket, and the close handler does all that is needed. */
function ignore(): void {}
