// The writes of /v1/acl and /v1/namespace. A body is parsed inside its command, because it refers to the state.

import { createHash, randomUUID } from 'node:crypto';
import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { ChangeSchema, OutcomeSchema } from '../../../gen/praetor/acl/v1/calls_pb.js';
import {
  defineCommand,
  defineRoute,
  type Json,
  type Module,
  PraetorError,
  param,
  type Reply,
  type Resource,
  type ResourceType,
  type Route,
  type Shape,
  type Transaction,
  type View,
} from '../../../sdk/authoring.js';
import { invalid, orInvalid } from '../../lib/errors.js';
import { isJsonObject, type JsonObject, parseJson, stringifyJson } from '../../lib/json/exact.js';
import { shownNamespace } from '../../lib/json/namespace.js';
import { shape } from '../../lib/json/shape.js';
import { decodeText } from '../../lib/text/decode.js';
import { echoed, partition, required } from '../catalog/index.js';
import { primaryDatacenter } from '../replication/index.js';
import { demandAcl } from './common.js';

/** Read-only fields that clients send back with an object that they have read. */
export const commonFields = {
  Namespace: shape.string,
  Partition: partition,
  Hash: echoed,
  CreateIndex: echoed,
  ModifyIndex: echoed,
};

interface Endpoint<T> {
  readonly name: string;
  readonly method: 'PUT' | 'POST' | 'DELETE';
  /** Its one parameter, if it has any, is named "id". */
  readonly path: string;
  readonly summary: string;
  readonly body: Shape<T>;
  /** Whether a secondary datacenter forwards the request to the primary one. */
  readonly inPrimary?: true | ((view: View, id: string, given: T, token: string) => boolean) | undefined;
  /** It takes ?create. */
  readonly mayCreate?: boolean;
  /** The field of the answer that identifies the created object, for the audit log. It must not be a secret. */
  readonly made?: string;
  /** With it, the route takes ?cas. It finds the object that the request would change. */
  stored?(view: View, id: string, given: T): Pick<Resource, 'modifyIndex'> | undefined;
  apply(tx: Transaction, id: string, given: T, creates: boolean): Json;
}

/** A route, and the command that it runs. */
export function endpoint<T>({
  name,
  method,
  path,
  summary,
  body,
  inPrimary,
  mayCreate,
  made,
  stored,
  apply,
}: Endpoint<T>): Module {
  const decode = (text: string): T =>
    orInvalid('Request decode failed', () => body(text.trim() ? parseJson(text, 'body') : undefined, 'body'));
  const command = defineCommand({
    name,
    input: ChangeSchema,
    output: OutcomeSchema,
    run(tx, { id, body: text, creates, cas }) {
      const given = decode(text);
      const index = BigInt(stored?.(tx.system, id, given)?.modifyIndex ?? 0);
      // The change is made first, so that a caller who may not make it learns nothing of the index.
      const outcome = outcomeOf(apply(tx, id, given, creates));
      if (cas !== undefined && cas !== index)
        throw new PraetorError('aborted', cas === 0n ? 'it exists already' : `it has been changed since index ${cas}`);
      return outcome;
    },
  });
  // A leader of release 0.1.0 would ignore the condition. It refuses a command whose name it does not know.
  const conditional = { ...command, name: `${name}-if` };
  const route: Route = defineRoute({
    method,
    path,
    summary,
    datacenter: inPrimary === true ? 'primary' : 'requested',
    params: { ...(mayCreate && { create: param.flag }), ...(stored && { cas: param.uint64 }) } as Record<never, never>,
    async handle(request, params) {
      const { id = '', create: creates, cas } = params as { id?: string; create?: boolean; cas?: bigint };
      if (path.endsWith('id')) required('ID or name', id);
      const change = { id, creates, cas, body: decodeText(request.body) };
      const [primary] = request.extensions(primaryDatacenter);
      const isForPrimary =
        primary &&
        typeof inPrimary === 'function' &&
        (await request.system.read((view) => inPrimary(view, id, decode(change.body), request.caller.token)));
      const reply = replyOf(
        await request
          .inDatacenter(isForPrimary ? primary.name : undefined)
          .run(cas === undefined ? command : conditional, change),
      );
      if (isForPrimary) await primary.awaitReplication(request.system);
      if (made && isJsonObject(reply.json)) request.audit({ subjects: [String(reply.json[made])] });
      return reply;
    },
  });
  return { commands: stored ? [command, conditional] : [command], routes: [route] };
}

export interface Collection<S extends DescMessage, T extends { readonly Namespace: string }> {
  readonly type: ResourceType<S>;
  /** As in its path, such as "binding-rule". */
  readonly noun: string;
  readonly body: Shape<T>;
  /** The field of a body or an answer that holds its ID or name. */
  readonly idField: { [K in keyof T]: T[K] extends string ? K : never }[keyof T] & string;
  /**
   * How a create treats an ID in the body. By default it must have none. With 'by the body' it is required, and both
   * routes create or replace.
   */
  readonly naming?: 'if unused' | 'by the body';
  /** Whether a secondary datacenter forwards the change to the primary one. A delete has no body. */
  readonly inPrimary?: true | ((view: View, id: string, given: T | undefined) => boolean);
  dataOf(given: T, previous: Readonly<MessageShape<S>> | undefined, tx: Transaction): MessageInitShape<S>;
  json(view: View, resource: Resource<MessageShape<S>>): Json;
}

/** The routes that create, replace and delete one kind of object. */
export function writeEndpoints<S extends DescMessage, T extends { readonly Namespace: string }>(
  collection: Collection<S, T>,
): Module[] {
  const { type, noun, body, idField, naming, dataOf, json, inPrimary } = collection;
  const [path, words] = [`/v1/acl/${noun}`, noun.replace('-', ' ')];
  const save = (tx: Transaction, pathId: string, given: T, creates: boolean): Json => {
    const [wanted, bodyId] = [pathId.toLowerCase(), String(given[idField]).toLowerCase()];
    if (bodyId && (wanted ? bodyId !== wanted : !naming))
      throw invalid(wanted ? `the body names another ${words} than the URL` : `a new ${words} cannot be given an ID`);
    if (naming === 'by the body' && !wanted && !bodyId) throw invalid(`a new ${words} needs a Name`);
    const target = { namespace: given.Namespace, name: wanted || bodyId || randomUUID() };
    tx.demand({ kind: 'acl', namespace: given.Namespace || tx.namespace, name: '', access: 'write' });
    const previous = tx.system.get(type, target);
    if (wanted && !previous && naming !== 'by the body' && !creates)
      throw new PraetorError('not_found', `Cannot find the ${words} to update`);
    if (previous && !wanted && naming === 'if unused') throw invalid('its ID is already in use');
    return json(tx, tx.write(type, { ...target, data: dataOf(given, previous?.data, tx) }));
  };
  const stored = (view: View, pathId: string, given?: T): Resource | undefined => {
    const name = (pathId || String(given?.[idField] ?? '')).toLowerCase();
    return name ? view.get(type, { namespace: given?.Namespace, name }) : undefined;
  };
  return [
    endpoint({
      name: `acl.create-${noun}`,
      method: 'PUT',
      path,
      summary: `Create ${/^[aeiou]/.test(noun) ? 'an' : 'a'} ${words}`,
      body: present(body),
      inPrimary,
      made: idField,
      stored,
      apply: save,
    }),
    endpoint({
      name: `acl.update-${noun}`,
      method: 'PUT',
      path: `${path}/:id`,
      summary: 'Replace one',
      mayCreate: !naming,
      body: present(body),
      inPrimary,
      stored,
      apply: save,
    }),
    endpoint({
      name: `acl.delete-${noun}`,
      method: 'DELETE',
      path: `${path}/:id`,
      summary: 'Delete one',
      body: () => undefined,
      stored,
      inPrimary,
      apply(tx, id) {
        demandAcl(tx, 'write');
        orInvalid('invalid ID', () => type.validateName?.(id.toLowerCase()));
        tx.delete(type, id.toLowerCase());
        return true;
      },
    }),
  ];
}

export function present<T>(body: Shape<T>): Shape<T> {
  return (value, path) => {
    if (value === undefined) throw invalid('the request has no body');
    return body(value, path);
  };
}

export function outcomeOf(json: Json): { json: string } {
  return { json: stringifyJson(json) };
}

export function replyOf(outcome: { readonly json: string }): Reply {
  const json = parseJson(outcome.json, 'the outcome');
  return json === null ? {} : { json };
}

/**
 * The reply to a read of an object that may not exist. It is not thrown as an error, so that a blocking query can wait
 * for the object.
 */
export function orAbsent(json: Json | undefined): Reply {
  return json
    ? { json }
    : { status: 404, body: 'ACL not found', headers: { 'Content-Type': 'text/plain; charset=utf-8' } };
}

/** The fields that end every object. */
export function placeJson({ id, createIndex, modifyIndex }: Resource): JsonObject {
  return { Namespace: shownNamespace(id), CreateIndex: createIndex, ModifyIndex: modifyIndex };
}

export function hashOf(content: unknown): string {
  return createHash('sha256').update(JSON.stringify(content)).digest('base64');
}

export function combined(parts: readonly Module[]): Module {
  return {
    types: parts.flatMap((part) => part.types ?? []),
    commands: parts.flatMap((part) => part.commands ?? []),
    queries: parts.flatMap((part) => part.queries ?? []),
    reactions: parts.flatMap((part) => part.reactions ?? []),
    controllers: parts.flatMap((part) => part.controllers ?? []),
    runnables: parts.flatMap((part) => part.runnables ?? []),
    routes: parts.flatMap((part) => part.routes ?? []),
    extensions: parts.flatMap((part) => part.extensions ?? []),
  };
}
