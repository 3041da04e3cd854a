import type { Socket } from 'node:net';
import { type DescMessage, toBinary } from '@bufbuild/protobuf';
import { FileDescriptorProtoSchema } from '@bufbuild/protobuf/wkt';
import { Server, ServerCredentials } from '@grpc/grpc-js';
import { ReflectionService } from '@grpc/reflection';
import { HealthImplementation, service as healthService } from 'grpc-health-check';
import { ResourceService as Descriptor } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import type { Live } from '../lib/async/live.js';
import { messageOf } from '../lib/errors.js';
import { withImports } from '../lib/protobuf/annotations.js';
import { MAX_MESSAGE_BYTES } from '../resource/service/service.js';
import type { ServiceOptions } from './calls.js';
import { addDuplexMethod, type DuplexMethod } from './duplex.js';
import { addResourceService } from './resource-service.js';

export interface GrpcOptions extends ServiceOptions {
  /** The schemas that the reflection service describes. */
  readonly schemas: Live<readonly DescMessage[]>;
  readonly streams: readonly DuplexMethod[];
}

export interface GrpcServer {
  take(socket: Socket): void;
  /** Ends its streams, and closes each connection once its calls are answered. */
  drain(): void;
  stop(): void;
}

/** Serves the resource service, health and reflection. */
export function createGrpcServer(options: GrpcOptions): GrpcServer {
  const server = new Server({
    'grpc.max_receive_message_length': MAX_MESSAGE_BYTES,
    'grpc.enable_channelz': 0,
    // After some protocol errors Node.js stops reading, and so never sees the client disconnect. A keepalive ping
    // detects that.
    'grpc.keepalive_time_ms': 30_000,
  });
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

  const injector = server.createConnectionInjector(ServerCredentials.createInsecure());
  return {
    take: (socket) => injector.injectConnection(socket),
    drain() {
      for (const name of ['', Descriptor.typeName]) health.setStatus(name, 'NOT_SERVING');
      closing.abort();
      server.tryShutdown(() => {});
    },
    stop: () => server.forceShutdown(),
  };
}

// The types' schemas are included so that a client such as grpcurl can read and write the data inside `Any`.
function reflectionOf(schemas: readonly DescMessage[]): ReflectionService {
  const files = withImports([Descriptor.file, ...schemas.map(({ file }) => file)]);
  const fileDescriptorProtos = files.map((file) => Buffer.from(toBinary(FileDescriptorProtoSchema, file.proto)));
  const health = healthService.Check?.requestType;
  const all = health && { praetor: { ...health, fileDescriptorProtos }, health };
  return new ReflectionService(all ?? {}, { services: [Descriptor.typeName, 'grpc.health.v1.Health'] });
}
