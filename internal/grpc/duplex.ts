import { setMaxListeners } from 'node:events';
import type * as grpc from '@grpc/grpc-js';
import { PraetorError } from '../lib/errors.js';
import { reportable } from '../lib/telemetry/logger.js';
import { race, sleep, systemClock } from '../lib/time/clock.js';
import { RPC_CODES } from '../resource/service/status-codes.js';
import { addressOf, type RpcEnded, type ServiceOptions, unchanged } from './calls.js';

export interface Duplex {
  readonly stream: grpc.ServerDuplexStream<Buffer, Buffer>;
  /** Aborts when the caller has gone, or the agent is stopping. */
  readonly signal: AbortSignal;
  /** Returns the call's token: that of its metadata, or else this one, or else the default. It is then audited. */
  identify(subject: string, token: string): string;
}

/** A method with a stream of bytes each way, beside the resource service. */
export interface DuplexMethod {
  readonly path: string;
  serve(duplex: Duplex): Promise<void>;
}

export function addDuplexMethod(
  server: grpc.Server,
  { path, serve }: DuplexMethod,
  options: ServiceOptions,
  closing: AbortSignal,
): void {
  const { log, traffic, defaultToken, observe } = options;
  setMaxListeners(0, closing);
  const handler = async (stream: grpc.ServerDuplexStream<Buffer, Buffer>): Promise<void> => {
    let ended: RpcEnded | undefined;
    const identify: Duplex['identify'] = (subject, offered) => {
      const token = stream.metadata.get('x-consul-token')[0]?.toString() || offered || defaultToken();
      ended = observe?.({ method: path.replace(/.*\//, ''), subjects: [subject], token, address: addressOf(stream) });
      return token;
    };
    const cancelled = new Promise((done) => stream.once('cancelled', done));
    try {
      const leave = traffic.backlog.park();
      const stopped = (signal: AbortSignal): Promise<void> => sleep(systemClock, Number.POSITIVE_INFINITY, signal);
      await race(
        closing,
        (signal) => serve({ stream, signal, identify }),
        () => cancelled,
        stopped,
      ).finally(leave);
      if (closing.aborted) throw new PraetorError('unavailable', 'the agent is stopping');
      ended?.(undefined);
      stream.end();
    } catch (error) {
      const { code, message } = reportable(error, log);
      ended?.(code);
      stream.emit('error', { code: RPC_CODES[code], details: message });
    }
  };
  server.register(path, handler, unchanged, unchanged, 'bidi');
}
