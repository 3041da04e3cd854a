import { create } from '@bufbuild/protobuf';
import { type Namespace as NamespaceData, NamespaceSchema } from '../../../gen/praetor/namespace/v1/namespace_pb.js';
import {
  defineQueryRoute,
  type Json,
  jsonList,
  type Module,
  PraetorError,
  type Reply,
  type Resource,
  type Transaction,
  type View,
} from '../../../sdk/authoring.js';
import { type Steps, visiting } from '../../lib/async/steps.js';
import { sorting } from '../../lib/collections/sort.js';
import { hasCode, invalid, quote } from '../../lib/errors.js';
import { withoutEmpty } from '../../lib/json/exact.js';
import { shape } from '../../lib/json/shape.js';
import { endpoint, linked, linksJson, linksShape, Policy, Role } from '../acl/index.js';
import { echoed, partition } from '../catalog/index.js';
import { DEFAULT, Namespace } from './namespace.js';

const NAMESPACES_PER_STEP = 128;

const { string, map, object } = shape;

const body = object({
  Name: string,
  Description: string,
  ACLs: object({ PolicyDefaults: linksShape, RoleDefaults: linksShape }),
  Meta: map(string),
  Partition: partition,
  DeletedAt: echoed,
  CreateIndex: echoed,
  ModifyIndex: echoed,
});

type Shown = Pick<Resource<NamespaceData>, 'data' | 'metadata' | 'createIndex' | 'modifyIndex'> & {
  id: { name: string };
};

const UNSTORED: Shown = {
  id: { name: DEFAULT },
  data: create(NamespaceSchema, { description: 'Builtin Default Namespace' }),
  metadata: {},
  createIndex: 1,
  modifyIndex: 1,
};

export const namespaceParts: Module[] = [
  endpoint({
    name: 'tenancy.create',
    method: 'PUT',
    path: '/v1/namespace',
    summary: 'Create a namespace',
    body,
    inPrimary: true,
    made: 'Name',
    stored,
    apply: save,
  }),
  endpoint({
    name: 'tenancy.update',
    method: 'PUT',
    path: '/v1/namespace/:id',
    summary: 'Replace one',
    body,
    inPrimary: true,
    stored,
    apply: save,
  }),
  endpoint({
    name: 'tenancy.delete',
    method: 'DELETE',
    path: '/v1/namespace/:id',
    summary: 'Delete one, and then all that is in it',
    body: () => undefined,
    stored,
    inPrimary: true,
    apply(tx, name) {
      tx.delete(Namespace, name);
      if (name === DEFAULT) throw invalid('the default namespace cannot be deleted');
      return null;
    },
  }),
  {
    routes: [
      defineQueryRoute({
        path: '/v1/namespace/:id',
        summary: 'Read one',
        query(view, { id }) {
          const found = view.get(Namespace, id) ?? (id === DEFAULT ? UNSTORED : undefined);
          return found ? { json: namespaceJson(view, found) } : { status: 404 };
        },
      }),
      defineQueryRoute({
        path: '/v1/namespaces',
        summary: 'List them',
        query: (view) => ({ steps: listing(view) }),
      }),
    ],
  },
];

function stored(view: View, pathName: string, given?: { readonly Name: string }): Shown | undefined {
  const name = pathName || given?.Name;
  return (name ? view.get(Namespace, name) : undefined) ?? (name === DEFAULT ? UNSTORED : undefined);
}

function mayReadDefault(view: View): boolean {
  try {
    view.authorize(Namespace, DEFAULT, 'read');
    return true;
  } catch (error) {
    if (hasCode(error, 'permission_denied')) return false;
    throw error;
  }
}

function save(tx: Transaction, pathName: string, { Name, Description, ACLs, Meta }: ReturnType<typeof body>): Json {
  if (pathName && Name && Name !== pathName) throw invalid('the body names another namespace than the URL');
  const name = pathName || Name;
  tx.authorize(Namespace, name, 'write');
  const exists = name === DEFAULT || tx.system.get(Namespace, name) !== undefined;
  if (pathName && !exists) throw new PraetorError('not_found', `the namespace ${quote(name)} does not exist`);
  const data = {
    description: Description,
    meta: Meta,
    policyDefaults: ACLs.PolicyDefaults,
    roleDefaults: ACLs.RoleDefaults,
  };
  return namespaceJson(tx, tx.write(Namespace, { name, data }));
}

function namespaceJson(view: View, { id, data, metadata, createIndex, modifyIndex }: Shown): Json {
  const PolicyDefaults = linksJson(linked(view, Policy, DEFAULT, data.policyDefaults));
  const RoleDefaults = linksJson(linked(view, Role, DEFAULT, data.roleDefaults));
  return {
    Name: id.name,
    ...withoutEmpty({ Description: data.description, Meta: data.meta }),
    ACLs:
      PolicyDefaults || RoleDefaults
        ? { PolicyDefaults: PolicyDefaults ?? [], RoleDefaults: RoleDefaults ?? [] }
        : undefined,
    DeletedAt: metadata.deletionTimestamp,
    CreateIndex: createIndex,
    ModifyIndex: modifyIndex,
  };
}

function* listing(view: View): Steps<Reply> {
  const all: Parameters<typeof namespaceJson>[1][] = [];
  yield* view.scan(Namespace, {}, (each) => all.push(each));
  if (!view.system.get(Namespace, DEFAULT) && mayReadDefault(view)) all.push(UNSTORED);
  const rows: Json[] = [];
  const sorted = yield* sorting(all, (a, b) => (a.id.name < b.id.name ? -1 : 1));
  yield* visiting(sorted, NAMESPACES_PER_STEP, (each) => rows.push(namespaceJson(view, each)));
  return { list: jsonList(rows, (row) => row) };
}
