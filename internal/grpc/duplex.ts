import { setMaxListeners } from 'node:events';
import type { Duplex as Stream } from 'node:stream';
import type { Origin } from '../filters/request.js';
import { RpcRequest } from '../filters/rpc-request.js';
import { PraetorError } from '../lib/errors.js';
import { objectStreamOf } from '../lib/grpc/object-stream.js';
import type { GrpcServer } from '../lib/grpc/server.js';
import type { ServerCall } from '../lib/grpc/server-call.js';
import { reportable } from '../lib/telemetry/logger.js';
import { race, sleep, systemClock } from '../lib/time/clock.js';
import { RPC_CODES } from '../resource/service/status-codes.js';
import { originOf, type ServiceOptions } from './calls.js';

export interface Duplex {
  /** Its objects are encoded messages. */
  readonly stream: Stream;
  /** Aborts when the caller has gone, or the agent is stopping. */
  readonly signal: AbortSignal;
  /**
   * Returns the call's token: the one in its metadata, or else the given one, or else the default. It also audits the
   * call.
   */
  identify(subject: string, token: string): string;
}

/** A bidirectional streaming method on raw bytes, served beside the resource service. */
export interface DuplexMethod {
  readonly path: string;
  serve(duplex: Duplex): Promise<void>;
}

export function addDuplexMethod(
  server: GrpcServer,
  { path, serve }: DuplexMethod,
  options: ServiceOptions,
  closing: AbortSignal,
): void {
  const { chain, node, log } = options;
  setMaxListeners(0, closing);
  const handler = async (call: ServerCall): Promise<void> => {
    const stream = objectStreamOf(call, unchanged, unchanged);
    // Only the stream's first message says who calls, and about what. So it passes the filters twice: at once, to take
    // its place among the parked requests, and again from `identify`, to be audited.
    const details = {
      method: path.replace(/.*\//, ''),
      token: call.header('x-consul-token') ?? '',
      isWrite: false,
      isExempt: true,
    };
    const origin = (): Origin => originOf(call, node);
    let identified: RpcRequest | undefined;
    const identify: Duplex['identify'] = (subject, offered) => {
      identified = new RpcRequest(
        { ...details, token: details.token || offered, subjects: () => [subject], cost: 'none' },
        { isNested: false, origin, serve: () => undefined },
      );
      void chain(identified);
      return identified.token;
    };
    const cancelled = new Promise((done) => stream.once('cancelled', done));
    const stopped = (signal: AbortSignal): Promise<void> => sleep(systemClock, Number.POSITIVE_INFINITY, signal);
    const opened = new RpcRequest(
      { ...details, cost: 'parked', subjects: () => [] },
      {
        isNested: true,
        origin,
        serve: () =>
          race(
            closing,
            (signal) => serve({ stream, signal, identify }),
            () => cancelled,
            stopped,
          ),
      },
    );
    try {
      await chain(opened);
      if (closing.aborted) throw new PraetorError('unavailable', 'the agent is stopping');
      for (const request of [opened, identified]) request?.end('ok');
      stream.end();
    } catch (error) {
      const { code, message } = reportable(error, log);
      if (!identified) identify('', '');
      for (const request of [opened, identified]) request?.end(code, message);
      call.fail(RPC_CODES[code], message);
    }
  };
  server.handleStream(path, handler);
}

function unchanged(bytes: Buffer): Buffer {
  return bytes;
}
