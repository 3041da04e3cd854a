import type { Destination } from './dial.js';
import type { Credentials } from './handshake.js';

export interface Setup {
  readonly host: string;
  readonly port: number;
  /** The run directory's short path. */
  readonly sockets: string;
  readonly credentials: Credentials;
}

export type ToWorker =
  | { readonly kind: 'credentials'; readonly credentials: Credentials }
  | { readonly kind: 'route'; readonly to: Destination };

export type FromWorker =
  | { readonly kind: 'listening'; readonly address: string }
  | { readonly kind: 'failed'; readonly reason: string }
  | { readonly kind: 'refused'; readonly reason: string }
  /** A connection to another server was opened or, given a `failure`, could not be. */
  | { readonly kind: 'dialled'; readonly id: string; readonly failure: string | undefined };
