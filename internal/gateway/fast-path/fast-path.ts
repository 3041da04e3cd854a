// The objects that node:http makes for each request take about as long as all the rest of a read. Nearly every request
// on /v1 is plain, and needs none of them. At the first that is not, its connection goes to node:http for good.
import type { Socket } from 'node:net';
import { FastRequest } from './request.js';
import { FastResponse } from './response.js';

/** A connection that is silent from its start goes there too, and so comes under that server's timeouts. */
const FIRST_REQUEST_MS = 5000;

export interface FastPathOptions {
  readonly maxHeaderBytes: number;
  handle(request: FastRequest, response: FastResponse): void;
  /** Makes the connection one of node:http's. */
  handOver(socket: Socket): void;
}

/** Serves connections for as long as they bring plain requests, one at a time. */
export class HttpFastPath {
  /** Each connection, with the function that says whether it has nothing in hand. */
  readonly #connections = new Map<Socket, () => boolean>();

  constructor(private readonly options: FastPathOptions) {}

  take(socket: Socket): void {
    const { maxHeaderBytes, handle, handOver } = this.options;
    let response: FastResponse | undefined;
    /** What came while a request was in hand. */
    let early: Buffer | undefined;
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
        // Until then it is read on, or its end would go unnoticed.
        if (early.length > socket.readableHighWaterMark) socket.pause();
        return;
      }
      // A client that does not read its answers is for node:http to hold back.
      const request = socket.writableNeedDrain ? undefined : FastRequest.read(bytes, socket, maxHeaderBytes);
      if (!request) return leave(bytes);
      response = new FastResponse(request, finished);
      handle(request, response);
    };
    // A client that has closed its half may still want to hear what became of its write. A read is given up.
    const end = (): void => {
      if (!response || response.req.method === 'GET') socket.end();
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

/** An error closes the socket, and that says it all. */
function ignore(): void {}
