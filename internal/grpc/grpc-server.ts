import { type DescMessage, toBinary } from '@bufbuild/protobuf';
import { FileDescriptorProtoSchema } from '@bufbuild/protobuf/wkt';
import { ReflectionService } from '@grpc/reflection';
import { HealthImplementation, service as healthService } from 'grpc-health-check';
import { ResourceService as Descriptor } from '../../gen/hashicorp/consul/resource/resource_pb.js';
import type { Live } from '../lib/async/live.js';
import { messageOf } from '../lib/errors.js';
import { GrpcServer } from '../lib/grpc/server.js';
import { withImports } from '../lib/protobuf/annotations.js';
import { MAX_MESSAGE_BYTES } from '../resource/service/service.js';
import type { ServiceOptions } from './calls.js';
import { addDuplexMethod, type DuplexMethod } from './duplex.js';
import { asLibraryServer } from './library-services.js';
import { addResourceService } from './resource-service.js';

export interface GrpcOptions extends ServiceOptions {
  /** The schemas that the reflection service describes. */
  readonly schemas: Live<readonly DescMessage[]>;
  readonly streams: readonly DuplexMethod[];
}

export type PublicServer = Pick<GrpcServer, 'take' | 'drain' | 'stop'>;

/** Serves the resource service, health and reflection. */
export function createGrpcServer(options: GrpcOptions): PublicServer {
  const server = new GrpcServer(MAX_MESSAGE_BYTES);
  addResourceService(server, options);
  const closing = new AbortController();
  for (const method of options.streams) addDuplexMethod(server, method, options, closing.signal);
  const health = new HealthImplementation({ '': 'SERVING', [Descriptor.typeName]: 'SERVING' });
  health.addToServer(asLibraryServer(server));
  options.schemas.follow((schemas) => {
    try {
      reflectionOf(schemas).addToServer(asLibraryServer(server));
    } catch (error) {
      options.log.warn({ reason: messageOf(error) }, 'gRPC reflection lacks the latest types');
    }
  });

  return {
    take: (socket) => server.take(socket),
    drain() {
      for (const name of ['', Descriptor.typeName]) health.setStatus(name, 'NOT_SERVING');
      closing.abort();
      server.drain();
    },
    stop: () => server.stop(),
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
