import { randomUUID } from 'node:crypto';
import type { DescMessage, MessageInitShape } from '@bufbuild/protobuf';
import { timestampFromDate } from '@bufbuild/protobuf/wkt';
import type { RoleSchema } from '../../../gen/praetor/acl/v1/acl_pb.js';
import { only } from '../../lib/json/consul-zeros.js';
import { type Json, type JsonObject, stringifyJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import {
  ANONYMOUS,
  GLOBAL_MANAGEMENT,
  GLOBAL_READ_ONLY,
  markBootstrapped,
  Policy,
  Role,
  Token,
  tokenWithSecret,
} from '../../modules/acl/index.js';
import type { ResourceType, View } from '../../resource/contracts.js';
import { type Converter, objectsIn } from './converter.js';

const { string, list, boolean } = shape;
/** A token must have a minute left when it is written. */
const LEAST_LIFETIME_MS = 90_000;

const policyShape = lenient({
  ID: string,
  Name: string,
  Description: string,
  Rules: string,
  Datacenters: list(string),
});
const identitiesShape = lenient({
  ServiceIdentities: list(lenient({ ServiceName: string, Datacenters: list(string) })),
  NodeIdentities: list(lenient({ NodeName: string, Datacenter: string })),
  TemplatedPolicies: list(
    lenient({ TemplateName: string, TemplateVariables: lenient({ Name: string }), Datacenters: list(string) }),
  ),
});
const tokenShape = lenient({
  AccessorID: string,
  SecretID: string,
  Description: string,
  Local: boolean,
  AuthMethod: string,
  ExpirationTime: string,
  Type: string,
  Rules: string,
});

const policies: Converter = {
  kind: 'policy',
  nameOf: ({ Name }) => Name,
  write: (record, scratch) =>
    scratch.change((tx) => {
      const {
        ID: name,
        Name,
        Description: description,
        Rules: rules,
        Datacenters: datacenters,
      } = policyShape(record, 'it');
      const builtIn = [GLOBAL_MANAGEMENT, GLOBAL_READ_ONLY].includes(name) ? tx.get(Policy, name)?.data : undefined;
      tx.write(Policy, { name, data: { ...(builtIn ?? { description, rules, datacenters }), name: Name } });
    }),
};

const roles: Converter = {
  kind: 'role',
  nameOf: ({ Name }) => Name,
  write: (record, scratch) =>
    scratch.change((tx) => {
      const { ID, Name: name, Description: description } = policyShape(record, 'it');
      tx.write(Role, { name: ID, data: { name, description, ...grantsOf(tx, record) } });
    }),
};

const authMethods: Converter = {
  kind: 'auth method',
  nameOf: ({ Name }) => Name,
  write: (record, scratch) =>
    scratch.run('acl.create-auth-method', {
      body: stringifyJson(
        only(record, 'Name Type DisplayName Description MaxTokenTTL TokenLocality Config NamespaceRules'),
      ),
    }),
};

const bindingRules: Converter = {
  kind: 'binding rule',
  nameOf: ({ ID }) => ID,
  write: (record, scratch) =>
    scratch.run('acl.update-binding-rule', {
      id: string(record.ID, 'ID'),
      creates: true,
      body: stringifyJson(only(record, 'AuthMethod Description Selector BindType BindName BindVars')),
    }),
};

const tokens: Converter = {
  kind: 'token',
  nameOf: ({ AccessorID, Description }) => AccessorID || Description,
  async write(record, scratch) {
    const given = tokenShape(record, 'it');
    const expiry = given.ExpirationTime ? new Date(given.ExpirationTime) : undefined;
    if (expiry && expiry.getTime() < scratch.platform.clock.now().getTime() + LEAST_LIFETIME_MS)
      return 'it has expired, or is about to';
    return await scratch.change((tx) => {
      // Consul gives a legacy token its accessor some time after it is made.
      const name = given.AccessorID || randomUUID();
      // This server's initial management token may have the same secret.
      const twin = tokenWithSecret(tx, given.SecretID);
      if (twin && twin.id.name !== name) tx.delete(Token, twin.id);
      const [grants, management] = [grantsOf(tx, record), given.Type === 'management'];
      const policies = [...(grants.policies ?? []), ...(management ? [GLOBAL_MANAGEMENT] : [])];
      const data = {
        ...grants,
        policies,
        roles: linksOf(tx, Role, record.Roles),
        secret: given.SecretID,
        description: given.Description,
        local: given.Local,
        authMethod: given.AuthMethod,
        authMethodNamespace: given.AuthMethod && 'default',
        expirationTime: expiry && timestampFromDate(expiry),
        legacy: given.Type || given.Rules ? { management, rules: given.Rules } : undefined,
      };
      tx.write(Token, { name, data });
      // Otherwise anyone could bootstrap the restored cluster, and get a management token.
      if (name !== ANONYMOUS.accessor) markBootstrapped(tx, name);
    });
  },
};

export const aclConverters = [policies, roles, authMethods, bindingRules, tokens];

function grantsOf(
  view: View,
  record: JsonObject,
): Pick<
  MessageInitShape<typeof RoleSchema>,
  'policies' | 'serviceIdentities' | 'nodeIdentities' | 'templatedPolicies'
> {
  const { ServiceIdentities, NodeIdentities, TemplatedPolicies } = identitiesShape(record, 'it');
  return {
    policies: linksOf(view, Policy, record.Policies),
    serviceIdentities: ServiceIdentities.map(({ ServiceName, Datacenters }) => ({
      serviceName: ServiceName,
      datacenters: Datacenters,
    })),
    nodeIdentities: NodeIdentities.map(({ NodeName, Datacenter }) => ({ nodeName: NodeName, datacenter: Datacenter })),
    templatedPolicies: TemplatedPolicies.map((each) => ({
      templateName: each.TemplateName,
      name: each.TemplateVariables.Name,
      datacenters: each.Datacenters,
    })),
  };
}

/** Consul keeps links to what has been deleted, and ignores them. */
function linksOf<S extends DescMessage>(view: View, type: ResourceType<S>, links: Json | undefined): string[] {
  return objectsIn(links)
    .map(({ ID }) => string(ID, 'ID'))
    .filter((id) => view.get(type, id));
}
