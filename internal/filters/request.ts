import type { ErrorCode } from '../lib/errors.js';
import type { Account } from '../lib/telemetry/account.js';
import type { Call } from '../resource/access.js';

/** Where a request entered the cluster. */
export interface Origin {
  /** The node of the agent that the client called. It is empty for an agent's own call to a server. */
  readonly node: string;
  /** The client's IP address. */
  readonly address: string;
  /** The IP address of the connection on which it reached this agent, which may be another agent's. */
  readonly source: string;
}

/**
 * What serving a request takes. A number is the size of a request that is worked on, in bytes. 'parked' is a blocking
 * query or a stream, which counts until its response ends. 'parked handler' is a handler that may block, and counts
 * until it returns. 'none' is never refused for overload.
 */
export type Cost = number | 'parked' | 'parked handler' | 'none';

/** How a request ended. It holds no body and no token. */
export interface Summary {
  /** What it was about: the path of an HTTP request, and the keys or resources that it named. */
  readonly subjects: readonly string[];
  readonly namespace: string | undefined;
  /** An HTTP status, or an RPC's result. Absent if the client went before it was answered. */
  readonly status: number | ErrorCode | 'ok' | undefined;
  /** The ACLs refused it, though its status does not say so. */
  readonly wasDenied: boolean;
}

/** One request from any listener, as the filters see it. A getter may throw if the request is malformed. */
export interface Request {
  /** 'rpc' is a call of gRPC or of the Connect protocol. */
  readonly protocol: 'http' | 'rpc' | 'dns';
  /** The HTTP method, or the name of the RPC. */
  readonly method: string;
  /** The decoded path of an HTTP request, or the name in a DNS query. */
  readonly path?: string | undefined;
  /** The route's path pattern, or the name of the RPC. It has few values, so it can label a metric. */
  readonly operation: string;
  /** The token that the client sent, until `authenticate` fills in the default one. */
  token: string;
  readonly origin: Origin;
  /** Read it only after `authenticate`, since it is built once, with the token. */
  readonly call: Call;
  readonly isWrite: boolean;
  /** It is an agent's own work, such as anti-entropy, which no limit holds up. */
  readonly isBackground: boolean;
  /** It is inside another request, which is the one that is audited, logged and measured. */
  readonly isNested: boolean;
  /** Set by `observe`, before `call` is built. */
  account: Account | undefined;
  /** An HTTP status, an RPC's result or a DNS response code. Absent until it has been answered. */
  readonly status: number | string | undefined;
  /** The message of the error that it was answered with. */
  readonly failure: string | undefined;
  /** Such as "kv". With undefined only the overall limits count it, and with false no limit does. */
  readonly rateLimitClass: string | false | undefined;
  /** It reads the request's body, if the cost depends on that. */
  estimateCost(): Cost | Promise<Cost>;
  /** Does the work, and settles once the answer has been handed to the connection. */
  serve(): Promise<void> | undefined;
  /** Calls back once the answer has been sent, or the client has gone. */
  onEnd(listener: () => void): void;
  /** Call it once the request has ended. */
  summary(): Summary;
}
