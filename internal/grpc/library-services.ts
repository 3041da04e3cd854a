import type { Duplex } from 'node:stream';
import type { Server, ServiceDefinition, UntypedServiceImplementation } from '@grpc/grpc-js';
import { messageOf } from '../lib/errors.js';
import { objectStreamOf } from '../lib/grpc/object-stream.js';
import type { GrpcServer } from '../lib/grpc/server.js';
import { CallError, Status } from '../lib/grpc/wire.js';

type Respond = (error: { code: number; details: string } | null, response?: unknown) => void;
type Handler = (call: Duplex | { request: unknown }, respond?: Respond) => void;

/** What the libraries for health and reflection use of a grpc-js server, so that they can add their services to ours. */
export function asLibraryServer(server: GrpcServer): Server {
  const addService = (service: ServiceDefinition, implementation: UntypedServiceImplementation): void => {
    for (const [name, method] of Object.entries(service)) {
      const { path, originalName = name, requestDeserialize: decode, responseSerialize: encode } = method;
      const handler = (implementation[name] ?? implementation[originalName]) as Handler;
      if (method.requestStream) {
        server.handleStream(path, (call) => handler(objectStreamOf(call, encode, decode)));
        continue;
      }
      server.handle(path, (call, bytes) => {
        const respond: Respond = (error, response) =>
          error ? call.fail(error.code, error.details) : call.end(encode(response));
        try {
          const request: unknown = decode(bytes);
          if (method.responseStream) handler(Object.assign(objectStreamOf(call, encode), { request }));
          else handler({ request }, respond);
        } catch (error) {
          call.abort(new CallError(Status.INTERNAL, messageOf(error)));
        }
      });
    }
  };
  return { addService } as Server;
}
