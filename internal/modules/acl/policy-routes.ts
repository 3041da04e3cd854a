// /v1/acl for policies and roles.
import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import type { Policy as PolicyData, Role as RoleData } from '../../../gen/praetor/acl/v1/acl_pb.js';
import {
  defineQueryRoute,
  listReply,
  type Module,
  param,
  type Resource,
  type ResourceType,
  type Route,
  type View,
} from '../../../sdk/authoring.js';
import { type JsonObject, orNull } from '../../lib/json/exact.js';
import { shape } from '../../lib/json/shape.js';
import { required } from '../catalog/index.js';
import { commonFields, hashOf, orAbsent, placeJson, writeEndpoints } from './changes.js';
import { demandAcl } from './common.js';
import { identitiesJson, identityFields } from './identities.js';
import { linked, linksJson, linksShape, named } from './links.js';
import { Policy } from './policy.js';
import { Role } from './role.js';

const { string, list, object } = shape;
const fields = { ...commonFields, ID: string, Name: string, Description: string };

const policyShape = object({ ...fields, Rules: string, Datacenters: list(string) });
const roleShape = object({ ...fields, ...identityFields, Policies: linksShape });

export const policyParts: Module[] = [
  ...writeEndpoints({
    type: Policy,
    noun: 'policy',
    body: policyShape,
    idField: 'ID',
    inPrimary: true,
    dataOf: (given) => ({
      name: given.Name,
      description: given.Description,
      rules: given.Rules,
      datacenters: given.Datacenters,
    }),
    json: policyJson,
  }),
  {
    routes: [
      ...readRoutes(Policy, policyJson),
      defineQueryRoute({
        path: '/v1/acl/policy/name/:prefix/:name',
        summary: 'Read one whose name has a slash',
        query(view, { prefix, name }) {
          demandAcl(view, 'read');
          const found = named(view, Policy, `${prefix}/${name}`);
          return orAbsent(found && policyJson(view, found));
        },
      }),
      defineQueryRoute({
        path: '/v1/acl/policies',
        summary: 'List the policies, without their rules',
        query(view) {
          demandAcl(view, 'read');
          return listReply(view, Policy, {}, (each) => ({
            ...policyJson(view, each),
            Rules: undefined,
            Datacenters: orNull(each.data.datacenters),
          }));
        },
      }),
    ],
  },
  ...writeEndpoints({
    type: Role,
    noun: 'role',
    body: roleShape,
    idField: 'ID',
    inPrimary: true,
    dataOf: (given) => ({
      name: given.Name,
      description: given.Description,
      policies: given.Policies,
      serviceIdentities: given.ServiceIdentities,
      nodeIdentities: given.NodeIdentities,
      templatedPolicies: given.TemplatedPolicies,
    }),
    json: roleJson,
  }),
  {
    routes: [
      ...readRoutes(Role, roleJson),
      defineQueryRoute({
        path: '/v1/acl/roles',
        summary: 'List the roles',
        params: { policy: param.string },
        query(view, { policy }) {
          demandAcl(view, 'read');
          const match = policy ? ({ index: 'policy', value: policy.toLowerCase() } as const) : undefined;
          return listReply(view, Role, { match }, (each) => roleJson(view, each));
        },
      }),
    ],
  },
];

function readRoutes<S extends DescMessage>(
  type: ResourceType<S, 'name'>,
  json: (view: View, resource: Resource<MessageShape<S>>) => JsonObject,
): Route[] {
  const route = (
    suffix: string,
    summary: string,
    find: (view: View, text: string) => Resource<MessageShape<S>> | undefined,
  ): Route =>
    defineQueryRoute({
      path: `/v1/acl/${type.kind.toLowerCase()}${suffix}/:id` as const,
      summary,
      query(view, params) {
        demandAcl(view, 'read');
        const found = find(view, required('ID or name', (params as { id: string }).id).toLowerCase());
        return orAbsent(found && json(view, found));
      },
    });
  return [
    route('', 'Read one', (view, id) => view.get(type, id)),
    route('/name', 'Read one by its name', (view, name) => named(view, type, name)),
  ];
}

export function policyJson(_: View, policy: Resource<PolicyData>): JsonObject {
  const { name, description, rules, datacenters } = policy.data;
  return {
    ID: policy.id.name,
    Name: name,
    Description: description,
    Rules: rules,
    Datacenters: orNull(datacenters) ?? undefined,
    Hash: hashOf(policy.data),
    ...placeJson(policy),
  };
}

export function roleJson(view: View, role: Resource<RoleData>): JsonObject {
  const { id, data } = role;
  return {
    ID: id.name,
    Name: data.name,
    Description: data.description,
    Policies: linksJson(linked(view, Policy, id.namespace, data.policies)),
    ...identitiesJson(data),
    Hash: hashOf({ ...data, templatedPolicies: orNull(data.templatedPolicies) ?? undefined }),
    ...placeJson(role),
  };
}
