import { create, createFileRegistry, type DescMessage, type JsonObject, type Registry } from '@bufbuild/protobuf';
import { FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { invalid, quote, systemCodeOf } from '../../lib/errors.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { remoteRpcs } from '../../resource/remote.js';
import { resourceToJson } from '../../resource/service/json.js';
import type { Rpcs } from '../../resource/service/service.js';
import { typeFromWire } from '../../resource/service/wire.js';
import { unreachable } from '../api.js';
import { type Connection, type ConnectionFlags, resolveConnection } from '../connection.js';

export interface RemoteType {
  readonly type: wire.Type;
  readonly schema: DescMessage;
  /** It was registered at run time, and not by a module. */
  readonly isRegistered: boolean;
  /** The namespace and partition of the command line, as far as the type has them. */
  readonly tenancy: wire.Tenancy;
  json(resource: wire.Resource | undefined): JsonObject;
}

/** An agent's resource service, and the types that it says it has. */
export class RemoteTypes {
  readonly #registered = new Map<wire.TypeInfo, Registry>();

  private constructor(
    readonly rpcs: Rpcs<object>,
    readonly descriptors: Registry,
    readonly types: readonly wire.TypeInfo[],
    private readonly connection: Connection,
    private readonly flags: ConnectionFlags,
  ) {}

  static async connect(flags: ConnectionFlags): Promise<RemoteTypes> {
    const connection = await resolveConnection(flags);
    const rpcs = remoteRpcs(connection.url, connection.headers, connection.options);
    const { types, descriptorSet } = await rpcs
      .listTypes(create(wire.ListTypesRequestSchema), {})
      .catch((error: unknown) => {
        throw isNetworkFailure(error) ? unreachable(connection, error) : error;
      });
    return new RemoteTypes(
      rpcs,
      createFileRegistry(fromBinary(FileDescriptorSetSchema, descriptorSet)),
      types,
      connection,
      flags,
    );
  }

  /** Takes "group.version.Kind" in any letter case. */
  find(name: string): RemoteType {
    const info = this.types.find(({ type }) => typeFromWire(type).toLowerCase() === name.toLowerCase());
    const isRegistered = Boolean(info?.descriptorSet.length);
    const schema = info && (isRegistered ? this.#filesOf(info) : this.descriptors).getMessage(info.message);
    if (!info?.type || !schema) {
      throw invalid(
        `the agent has no type ${quote(name)}. It has ${this.types.map(({ type }) => typeFromWire(type)).join(', ')}`,
      );
    }
    // The environment gives defaults, which a type of wider scope has no use for. A flag is passed on, to be refused.
    const tenancy = create(wire.TenancySchema, {
      namespace: info.scope === 'namespace' ? this.connection.namespace : this.flags.namespace,
      partition: info.scope === 'cluster' ? this.flags.partition : this.connection.partition,
    });
    return {
      type: info.type,
      schema,
      isRegistered,
      tenancy,
      json: (resource) => resourceToJson(resource, schema, this.descriptors),
    };
  }

  #filesOf(info: wire.TypeInfo): Registry {
    const files =
      this.#registered.get(info) ?? createFileRegistry(fromBinary(FileDescriptorSetSchema, info.descriptorSet));
    this.#registered.set(info, files);
    return files;
  }
}

function isNetworkFailure(error: unknown): boolean {
  return error instanceof Error && (/^E[A-Z_]+$/.test(systemCodeOf(error) ?? '') || isNetworkFailure(error.cause));
}
