import type { ErrorCode } from '../lib/errors.js';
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
  /** The decoded path of an HTTP request. */
  readonly path?: string;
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
  /** False for DNS, and for a part of a request that has a line of its own in the audit log. */
  readonly isAudited: boolean;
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
