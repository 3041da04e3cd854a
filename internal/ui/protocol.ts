// The console's stream, which carries many live queries on one connection. It is private to the console of one build.

export const STREAM_PATH = '/v1/internal/ui/stream';
export const HEARTBEAT_MS = 2000;
export const MOST_QUERIES = 256;

/** The request's body is a list of these. */
export interface StreamQuery {
  /** Of a GET, with its query string. */
  readonly path: string;
  readonly token: string;
  /** The route takes no ?index. */
  readonly polls: boolean;
  /** Of the answer that the console has already, which is then not sent again. */
  readonly digest: string;
}

export interface StreamAnswer {
  readonly status: number;
  readonly body: string;
  /** The ACLs have left something out. */
  readonly isFiltered: boolean;
  readonly digest: string;
}

export interface Heartbeat {
  readonly node: string;
  readonly datacenter: string;
  readonly primaryDatacenter: string;
  readonly allowsByDefault: boolean;
  readonly hasLeader: boolean;
}

/** The response has one of these on each line. A query is named by its position. */
export type StreamLine = { readonly heartbeat: Heartbeat } | { readonly query: number; readonly answer: StreamAnswer };
