import { createServer, type Socket } from 'node:net';
import { type DescMessage, toBinary } from '@bufbuild/protobuf';
import { FileDescriptorProtoSchema } from '@bufbuild/protobuf/wkt';
import { Server, ServerCredentials } from '@grpc/grpc-js';
import { ReflectionService } from '@grpc/reflection';
import { HealthImplementation, service as healthService } from 'grpc-health-check';
import { ResourceService as Descriptor } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import { withImports } from '../lib/annotations.js';
import { messageOf } from '../lib/errors.js';
import { type Listener, listen } from '../lib/listen.js';
import type { Live } from '../lib/live.js';
import { MAX_MESSAGE_BYTES } from '../resource/service/service.js';
import { addDuplexMethod, type DuplexMethod } from './duplex.js';
import { addResourceService, type ServiceOptions } from './resource-service.js';

export interface GrpcOptions extends ServiceOptions {
  /** Those of the types that reflection is to describe. */
  readonly schemas: Live<readonly DescMessage[]>;
  readonly streams: readonly DuplexMethod[];
  /** For TLS. It rejects once it has closed a connection whose handshake failed. */
  readonly secure: ((plain: Socket) => Promise<Socket>) | undefined;
}

/** Serves the resource service, health and reflection. */
export async function serveGrpc(options: GrpcOptions, host: string, port: number): Promise<Listener> {
  const server = new Server({ 'grpc.max_receive_message_length': MAX_MESSAGE_BYTES, 'grpc.enable_channelz': 0 });
  addResourceService(server, options);
  const closing = new AbortController();
  for (const method of options.streams) addDuplexMethod(server, method, options, closing.signal);
  const health = new HealthImplementation({ '': 'SERVING', [Descriptor.typeName]: 'SERVING' });
  health.addToServer(server);
  options.schemas.follow((schemas) => {
    try {
      const reflection = reflectionOf(schemas);
      for (const version of ['v1', 'v1alpha'])
        server.unregister(`/grpc.reflection.${version}.ServerReflection/ServerReflectionInfo`);
      reflection.addToServer(server);
    } catch (error) {
      options.log.warn({ reason: messageOf(error) }, 'gRPC reflection lacks the latest types');
    }
  });

  // Accepting connections here, and not in grpc-js, gives a port in use the same plain error as on the HTTP port.
  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  const sockets = new Set<Socket>();
  const listener = createServer({ noDelay: true, keepAlive: true, keepAliveInitialDelay: 30_000 }, (socket) => {
    sockets.add(socket.once('close', () => sockets.delete(socket)));
    if (!options.secure) return injector.injectConnection(socket);
    options.secure(socket).then(
      (secured) => injector.injectConnection(secured),
      () => {},
    );
  });
  const address = await listen(listener, 'gRPC', host, port);

  async function close(graceMs: number): Promise<void> {
    for (const name of ['', Descriptor.typeName]) health.setStatus(name, 'NOT_SERVING');
    const deadline = setTimeout(() => {
      for (const socket of sockets) socket.destroy();
    }, graceMs);
    closing.abort();
    server.tryShutdown(() => {});
    await new Promise((done) => listener.close(done));
    clearTimeout(deadline);
    server.forceShutdown();
  }
  return { address, close };
}

// The types' schemas are included so that a client such as grpcurl can read and write the data inside `Any`.
function reflectionOf(schemas: readonly DescMessage[]): ReflectionService {
  const files = withImports([Descriptor.file, ...schemas.map(({ file }) => file)]);
  const fileDescriptorProtos = files.map((file) => Buffer.from(toBinary(FileDescriptorProtoSchema, file.proto)));
  const health = healthService.Check?.requestType;
  const all = health && { praetor: { ...health, fileDescriptorProtos }, health };
  return new ReflectionService(all ?? {}, { services: [Descriptor.typeName, 'grpc.health.v1.Health'] });
}
