import { create, createFileRegistry, type Registry } from '@bufbuild/protobuf';
import { FileDescriptorSetSchema } from '@bufbuild/protobuf/wkt';
import * as wire from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import { hasCode, invalid, PraetorError, systemCodeOf } from '../../lib/errors.js';
import { type JsonObject, stringifyJson } from '../../lib/json/exact.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { remoteRpcs } from '../../resource/remote.js';
import { type Messages, resourceToJson } from '../../resource/service/json.js';
import { required } from '../../resource/service/requests.js';
import type { Rpcs } from '../../resource/service/service.js';
import { typeFromWire } from '../../resource/service/wire.js';
import { unreachable } from '../api.js';
import { type Connection, type ConnectionFlags, resolveConnection } from '../connection.js';
import { typeNamed } from './type-names.js';

const PAGE_SIZE = 1000;

export interface RemoteType extends Messages {
  /** "group.version.Kind" */
  readonly id: string;
  readonly type: wire.Type;
  readonly info: wire.TypeInfo;
  /** It was registered at run time, and not by a module. */
  readonly isRegistered: boolean;
  /** The namespace and partition of the command line, as far as the type has them. */
  readonly tenancy: wire.Tenancy;
  idOf(name: string): wire.ID;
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

  static async connect(flags: ConnectionFlags, { withComments = false } = {}): Promise<RemoteTypes> {
    const connection = await resolveConnection(flags);
    const rpcs = remoteRpcs(connection.url, connection.headers, connection.options);
    const { types, descriptorSet } = await rpcs
      .listTypes(create(wire.ListTypesRequestSchema, { withComments }), {})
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

  /** Whether the servers know labels, patches, events and delete policies. Those of release 0.1.0 ignore such fields. */
  get hasExtensions(): boolean {
    return this.types.some(({ storedUnder }) => storedUnder);
  }

  demandExtensions(feature: string): void {
    if (!this.hasExtensions)
      throw new PraetorError('failed_precondition', `${feature} needs an agent and servers of release 0.2.0 or later`);
  }

  /** Takes any of the type's names, in any letter case. */
  find(name: string): RemoteType {
    const info = typeNamed(this.types, name);
    const [type, isRegistered] = [required(info.type, 'type'), info.descriptorSet.length > 0];
    const files = isRegistered ? this.#filesOf(info) : this.descriptors;
    const [schema, status] = [files.getMessage(info.message), files.getMessage(info.statusMessage)];
    if (!schema) throw invalid(`the agent does not describe ${info.message}`);
    // The environment gives defaults, which a type of wider scope has no use for. A flag is passed on, to be refused.
    const tenancy = create(wire.TenancySchema, {
      namespace: info.scope === 'namespace' ? this.connection.namespace : this.flags.namespace,
      partition: info.scope === 'cluster' ? this.flags.partition : this.connection.partition,
    });
    return {
      id: typeFromWire(type),
      type,
      info,
      schema,
      status,
      isRegistered,
      tenancy,
      idOf: (resource) => create(wire.IDSchema, { type, tenancy, name: resource }),
      json: (resource) => resourceToJson(resource, { schema, status }, this.descriptors),
    };
  }

  typeOf({ id }: wire.Resource): RemoteType {
    return this.find(typeFromWire(required(id?.type, 'type')));
  }

  async read(id: wire.ID | undefined): Promise<wire.Resource> {
    return required((await this.rpcs.read(create(wire.ReadRequestSchema, { id }), {})).resource, 'resource');
  }

  async readIfPresent(id: wire.ID | undefined): Promise<wire.Resource | undefined> {
    return await this.read(id).catch((error: unknown) => {
      if (hasCode(error, 'not_found')) return undefined;
      throw error;
    });
  }

  async patch(
    id: wire.ID | undefined,
    changes: JsonObject,
    fieldManager?: string,
    version?: string,
  ): Promise<wire.Resource> {
    this.demandExtensions('a patch');
    const request = create(wire.PatchRequestSchema, { id, mergePatch: stringifyJson(changes), fieldManager, version });
    return required((await this.rpcs.patch(request, {})).resource, 'resource');
  }

  /** Reads all pages. */
  async *list(request: wire.ListRequest): AsyncGenerator<wire.Resource> {
    let pageToken = '';
    do {
      const page = await this.rpcs.list({ ...request, pageSize: PAGE_SIZE, pageToken }, {});
      yield* page.resources;
      pageToken = page.nextPageToken;
    } while (pageToken);
  }

  #filesOf(info: wire.TypeInfo): Registry {
    const files =
      this.#registered.get(info) ?? createFileRegistry(fromBinary(FileDescriptorSetSchema, info.descriptorSet));
    this.#registered.set(info, files);
    return files;
  }
}

/** Such as `kv.v1.Entry "a" in team`. */
export function describeId(id: wire.ID | undefined): string {
  const namespace = id?.tenancy?.namespace;
  return `${typeFromWire(id?.type)} ${JSON.stringify(id?.name)}${namespace && namespace !== 'default' ? ` in ${namespace}` : ''}`;
}

function isNetworkFailure(error: unknown): boolean {
  return error instanceof Error && (/^E[A-Z_]+$/.test(systemCodeOf(error) ?? '') || isNetworkFailure(error.cause));
}
