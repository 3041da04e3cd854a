import type { DeleteSchema, OutcomeSchema, PutSchema } from '../../../gen/praetor/config/v1/calls_pb.js';
import { type Command, defineQueryRoute, defineRoute, listReply, param, type Route } from '../../../sdk/authoring.js';
import { orInvalid, quote } from '../../lib/errors.js';
import { decodeText } from '../../lib/text/decode.js';
import { required } from '../catalog/index.js';
import { type EntryKind, kindNamed } from './kind.js';

export function configRoutes(
  kinds: readonly EntryKind[],
  put: Command<typeof PutSchema, typeof OutcomeSchema>,
  remove: Command<typeof DeleteSchema, typeof OutcomeSchema>,
): Route[] {
  return [
    defineRoute({
      method: 'PUT',
      path: '/v1/config',
      summary: 'Create or replace a config entry',
      params: { cas: param.uint64 },
      datacenter: 'primary',
      async handle(request, { cas }) {
        const json = orInvalid('Request decode failed', () => decodeText(request.body));
        return { json: (await request.run(put, { json, cas })).applied };
      },
    }),
    defineQueryRoute({
      path: '/v1/config/:kind',
      summary: 'List those of a kind',
      ignoresStatus: true,
      query(view, params) {
        const { type, render } = kindNamed(kinds, params.kind);
        return listReply(view, type, {}, render);
      },
    }),
    defineQueryRoute({
      path: '/v1/config/:kind/*name',
      summary: 'Read one',
      ignoresStatus: true,
      query(view, { kind, name }) {
        const { type, render, keyOf } = kindNamed(kinds, kind);
        if (name === '') return listReply(view, type, {}, render);
        const found = view.get(type, keyOf(name));
        if (found) return { json: render(found) };
        // This is not thrown as an error, so that a blocking query can wait for the entry.
        const headers = { 'Content-Type': 'text/plain; charset=utf-8', 'X-Content-Type-Options': 'nosniff' };
        return { status: 404, body: `Config entry not found for ${quote(kind)} / ${quote(name)}`, headers };
      },
    }),
    defineRoute({
      method: 'DELETE',
      path: '/v1/config/:kind/*name',
      summary: 'Delete one',
      params: { cas: param.uint64 },
      datacenter: 'primary',
      async handle(request, { kind, name, cas }) {
        const { applied } = await request.run(remove, { kind, name: required('name', name), cas });
        return { json: cas === undefined ? {} : applied };
      },
    }),
  ];
}
