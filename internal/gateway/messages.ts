// A request and its response, whichever of node:http, node:http2, the HTTP fast path and a packed stream made them.
import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Writable } from 'node:stream';

/** A request that came with all of its body. */
export interface WholeRequest {
  readonly socket: Pick<Socket, 'destroyed' | 'localAddress' | 'remoteAddress'>;
  readonly method: string;
  readonly url: string;
  readonly headers: IncomingHttpHeaders;
  readonly body: Buffer;
}

/** The response to a `WholeRequest`. It has the members of `ServerResponse` that the gateway uses. */
export interface PlainResponse {
  readonly req: WholeRequest;
  readonly statusCode: number;
  readonly headersSent: boolean;
  readonly writableFinished: boolean;
  /** It has been sent, or its connection is gone. */
  readonly destroyed: boolean;
  writeHead(status: number, headers: readonly string[]): this;
  /** Sends the head and the whole body. The head must already give the body's length. */
  end(body: Uint8Array | string): void;
  /** Sends the head, and returns the stream to write the body to. */
  openBody(): Writable;
  once(event: 'close', listener: () => void): void;
  destroy(): void;
}

export type HttpRequest = IncomingMessage | WholeRequest;
export type HttpResponse = ServerResponse | PlainResponse;
export type Handler = (request: HttpRequest, response: HttpResponse) => void;
