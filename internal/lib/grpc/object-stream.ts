import { Duplex } from 'node:stream';
import type { ServerCall } from './server-call.js';

/**
 * A call as a stream of messages. Ending the stream ends the call. Like grpc-js's streams, it emits 'cancelled'. It
 * reads the call's requests only if it is given `decode`.
 */
export function objectStreamOf<Request, Response>(
  call: ServerCall,
  encode: (response: Response) => Uint8Array,
  decode?: (request: Buffer) => Request,
): Duplex {
  const stream = new Duplex({
    objectMode: true,
    read() {},
    write(response: Response, _, done) {
      if (call.write(encode(response))) done();
      else void call.drained().then(() => done(), ignore);
    },
    final(done) {
      call.end();
      done();
    },
  });
  stream.on('error', ignore);
  call.signal.addEventListener('abort', () => stream.destroy().emit('cancelled'));
  if (decode)
    call.read(
      (request) => stream.push(decode(request)),
      () => stream.push(null),
    );
  return stream;
}

function ignore(): void {}
