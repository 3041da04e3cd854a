import { randomUUID } from 'node:crypto';
import { ChangeSchema, type PreparedQuery as QueryData } from '../../../gen/praetor/query/v1/query_pb.js';
import {
  defineCommand,
  defineQueryRoute,
  defineRoute,
  type Json,
  listReply,
  PraetorError,
  param,
  type Resource,
  type Route,
  type RouteRequest,
  type View,
} from '../../../sdk/authoring.js';
import { shuffled } from '../../lib/collections/shuffle.js';
import { invalid } from '../../lib/errors.js';
import { insideObject, jsonList } from '../../lib/json/list.js';
import { instanceJson, instancesIn, required, translationParams, translator } from '../catalog/index.js';
import { executeQuery, resolve } from './execute.js';
import { failOver } from './failover.js';
import { queryJson, queryShape } from './json.js';
import { isNameless, PreparedQuery, redacted } from './prepared-query.js';

export const changeQuery = defineCommand({
  name: 'query.change',
  input: ChangeSchema,
  output: ChangeSchema,
  run(tx, { id, data, creates }) {
    if (id !== '' && !creates && !tx.system.get(PreparedQuery, id)) throw notFound();
    if (data) return { id: tx.write(PreparedQuery, { name: id || randomUUID(), data }).id.name };
    tx.delete(PreparedQuery, id);
    return { id };
  },
});

export function queryRoutes(datacenter: string): Route[] {
  return [
    defineQueryRoute({
      path: '/v1/query',
      summary: 'List the prepared queries',
      query: (view) => listReply(view, PreparedQuery, {}, queryJson),
    }),
    defineRoute({
      method: 'POST',
      path: '/v1/query',
      summary: 'Create one',
      async handle(request) {
        const { id, data } = request.json(queryShape);
        if (id !== '') throw invalid('ID must be empty when creating a query');
        return { json: { ID: await save(request, '', data) } };
      },
    }),
    defineQueryRoute({
      path: '/v1/query/:id',
      summary: 'Read one',
      query(view, { id }) {
        const query = view.system.get(PreparedQuery, idOf(id));
        return { json: [shown(view, query)] };
      },
    }),
    defineRoute({
      method: 'PUT',
      path: '/v1/query/:id',
      summary: 'Replace one',
      params: { create: param.flag },
      handle: (request, { id, create }) =>
        save(request, idOf(id), request.json(queryShape).data, create).then(() => ({})),
    }),
    defineRoute({
      method: 'DELETE',
      path: '/v1/query/:id',
      summary: 'Delete one',
      handle: (request, { id }) => request.run(changeQuery, { id: idOf(id) }).then(() => ({})),
    }),
    defineRoute({
      method: 'GET',
      path: '/v1/query/:id/execute',
      summary: 'Run one, by its ID or its name',
      params: { near: param.string, limit: param.uint64, connect: param.boolean, ...translationParams },
      cached: true,
      async handle(request, { id, near, limit, connect, 'seen-from': origin }) {
        const clientAddress = request.header('X-Forwarded-For').split(',')[0]?.trim() || request.origin.address;
        const asked = { query: id, near, connect, agent: request.origin.node, clientAddress };
        const here = await request.ask(executeQuery, asked);
        const answer = here.mayFailOver ? await request.perform(failOver, asked) : here;
        if (!answer.found) throw notFound();
        const instances = shuffled(instancesIn(answer), Number(limit || answer.instances.length), answer.ordered);
        const Datacenter = answer.datacenter || datacenter;
        const shownAs = translator(origin, Datacenter).instance;
        const before = { Service: answer.service };
        const after = { DNS: { TTL: answer.dnsTtl }, Datacenter, Failovers: answer.failovers };
        const list = jsonList(instances, (instance) => instanceJson(shownAs(instance), Datacenter));
        return { list: insideObject(list, before, 'Nodes', after) };
      },
    }),
    defineQueryRoute({
      path: '/v1/query/:id/explain',
      summary: 'Show the one that a name would run, filled in',
      query(view, { id }) {
        const query = resolve(view.system, id);
        if (query) view.authorize(PreparedQuery, query.id, 'read');
        return { json: { Query: shown(view, query) } };
      },
    }),
  ];
}

async function save(request: RouteRequest, id: string, data: QueryData, creates = false): Promise<string> {
  const saved = await request.run(changeQuery, { id, data, creates });
  // A secondary datacenter learns of a token at its first use, and a query cannot wait for that.
  if (data.token)
    await request
      .withToken(data.token)
      .read(() => {})
      .catch(() => {});
  return saved.id;
}

function shown(view: View, query: Resource<QueryData> | undefined): Json {
  if (!query) throw notFound();
  if (!isNameless(query.data)) view.authorize(PreparedQuery, query.id, 'read');
  return queryJson({ ...query, data: redacted(query.data, view) });
}

function idOf(text: string): string {
  return required('query ID', text).toLowerCase();
}

function notFound(): PraetorError {
  return new PraetorError('not_found', 'Query not found');
}
