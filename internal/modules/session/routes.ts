import type { Session as SessionData } from '../../../gen/praetor/session/v1/session_pb.js';
import {
  defineQueryRoute,
  defineRoute,
  type Json,
  listReply,
  PraetorError,
  type Resource,
  type Route,
  type Shape,
  shape,
} from '../../../sdk/authoring.js';
import { orNull } from '../../lib/json/exact.js';
import { shownNamespace } from '../../lib/json/namespace.js';
import { lenient } from '../../lib/json/shape.js';
import { nodeKey, partition, required, SERF_CHECK } from '../catalog/index.js';
import { createSession, destroySession, parseSessionId, type Renewal } from './commands.js';
import { Session } from './session.js';

const { string, list, optional } = shape;

/** A small number is seconds, and a larger one nanoseconds. */
const lockDelay: Shape<number> = (value, path) =>
  typeof value === 'number' && value < 1000 ? value * 1000 : shape.duration(value, path);

/** Here null is not the same as leaving it out: it replaces the default. */
const checkIds: Shape<string[] | undefined> = (value, path) =>
  value === undefined ? undefined : list(string)(value, path);

const creationShape = lenient({
  Name: string,
  Node: string,
  LockDelay: optional(lockDelay),
  Behavior: string,
  TTL: string,
  Checks: checkIds,
  NodeChecks: checkIds,
  ServiceChecks: list(lenient({ ID: string })),
  Namespace: string,
  Partition: partition,
});

export function sessionRoutes(renew: Renewal): Route[] {
  return [
    defineRoute({
      method: 'PUT',
      path: '/v1/session/create',
      summary: 'Create a session',
      async handle(request) {
        const given = request.body.length > 0 ? request.json(creationShape) : creationShape(undefined, 'body');
        const session = {
          name: given.Name,
          node: given.Node || request.origin.node,
          lockDelayMs: given.LockDelay,
          behavior: given.Behavior,
          ttl: given.TTL,
          checks: given.Checks,
          nodeChecks: given.NodeChecks ?? (given.Checks?.length === 0 ? [] : [SERF_CHECK]),
          serviceChecks: given.ServiceChecks.map(({ ID }) => ID),
        };
        return { json: { ID: (await request.run(createSession, { session, namespace: given.Namespace })).id } };
      },
    }),
    defineRoute({
      method: 'PUT',
      path: '/v1/session/destroy/*id',
      summary: 'End a session',
      handle: (request, { id }) => request.run(destroySession, { id: parseSessionId(id) }).then(() => ({ json: true })),
    }),
    defineRoute({
      method: 'PUT',
      path: '/v1/session/renew/*id',
      summary: 'Give a session its whole TTL again',
      async handle(request, { id }) {
        const { data, ...stored } = await request.run(renew, { id: parseSessionId(id) });
        if (!data) throw new PraetorError('not_found', `Session id '${id}' not found`);
        return { json: [sessionJson({ name: stored.id, namespace: stored.namespace }, data, stored)] };
      },
    }),
    defineQueryRoute({
      path: '/v1/session/info/*id',
      summary: 'Read a session',
      query: (view, { id }) => ({
        json: [view.getIfReadable(Session, parseSessionId(id)) ?? []].flat().map(storedJson),
      }),
    }),
    defineQueryRoute({
      path: '/v1/session/node/*node',
      summary: 'List the sessions of a node',
      query: (view, { node }) =>
        listReply(view, Session, { match: { index: 'node', value: nodeKey(required('node name', node)) } }, storedJson),
    }),
    defineQueryRoute({
      path: '/v1/session/list',
      summary: 'List all sessions',
      query: (view) => listReply(view, Session, {}, storedJson),
    }),
  ];
}

function storedJson(session: Resource<SessionData>): Json {
  return sessionJson(session.id, session.data, session);
}

function sessionJson(
  id: { name: string; namespace: string },
  data: SessionData,
  indexes: Pick<Resource, 'createIndex' | 'modifyIndex'>,
): Json {
  return {
    ID: id.name,
    Name: data.name,
    Node: data.node,
    LockDelay: Math.round((data.lockDelayMs ?? 0) * 1e6),
    Behavior: data.behavior,
    TTL: data.ttl,
    Checks: data.checks.some((check) => check !== SERF_CHECK) ? data.checks : undefined,
    NodeChecks: data.nodeChecks,
    ServiceChecks: orNull(data.serviceChecks.map((ID) => ({ ID, Namespace: '' }))),
    Namespace: shownNamespace(id),
    CreateIndex: indexes.createIndex,
    ModifyIndex: indexes.modifyIndex,
  };
}
