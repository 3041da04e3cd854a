// /v1/acl for auth methods and binding rules.
import type { JsonObject as Struct } from '@bufbuild/protobuf';
import type { AuthMethod as MethodData, BindingRule as RuleData } from '../../../gen/praetor/login/v1/login_pb.js';
import {
  defineQueryRoute,
  listReply,
  type Module,
  param,
  type Resource,
  type Shape,
  type View,
} from '../../../sdk/authoring.js';
import { type JsonObject, stringifyJson, withoutEmpty } from '../../lib/json/exact.js';
import { shape } from '../../lib/json/shape.js';
import { formatDuration } from '../../lib/time/duration.js';
import { commonFields, demandAcl, orAbsent, placeJson, writeEndpoints } from '../acl/index.js';
import { required } from '../catalog/index.js';
import { AuthMethod } from './auth-method.js';
import { BindingRule } from './binding-rule.js';

const { string, duration, list, map, object } = shape;

const struct: Shape<Struct> = (value, path) => JSON.parse(stringifyJson(map((each) => each ?? null)(value, path)));

const methodShape = object({
  ...commonFields,
  Name: string,
  Type: string,
  DisplayName: string,
  Description: string,
  MaxTokenTTL: duration,
  TokenLocality: string,
  Config: struct,
  NamespaceRules: list(object({ Selector: string, BindNamespace: string })),
});
const ruleShape = object({
  ...commonFields,
  ID: string,
  Description: string,
  AuthMethod: string,
  Selector: string,
  BindType: string,
  BindName: string,
  BindVars: object({ Name: string }),
});

export const methodParts: Module[] = [
  ...writeEndpoints({
    type: AuthMethod,
    noun: 'auth-method',
    body: methodShape,
    idField: 'Name',
    naming: 'by the body',
    dataOf: (given) => ({
      name: given.Name,
      type: given.Type,
      displayName: given.DisplayName,
      description: given.Description,
      maxTokenTtlMs: given.MaxTokenTTL,
      tokenLocality: given.TokenLocality,
      config: given.Config,
      namespaceRules: given.NamespaceRules.map((each) => ({
        selector: each.Selector,
        bindNamespace: each.BindNamespace,
      })),
    }),
    json: methodJson,
  }),
  {
    routes: [
      defineQueryRoute({
        path: '/v1/acl/auth-method/:id',
        summary: 'Read one',
        query(view, { id }) {
          const method = view.get(AuthMethod, required('name', id).toLowerCase());
          return orAbsent(method && methodJson(view, method));
        },
      }),
      defineQueryRoute({
        path: '/v1/acl/auth-methods',
        summary: 'List the auth methods, without their Config',
        query(view) {
          demandAcl(view, 'read');
          return listReply(view, AuthMethod, {}, (each) => ({ ...methodJson(view, each), Config: undefined }));
        },
      }),
    ],
  },
  ...writeEndpoints({
    type: BindingRule,
    noun: 'binding-rule',
    body: ruleShape,
    idField: 'ID',
    dataOf: (given) => ({
      description: given.Description,
      authMethod: given.AuthMethod,
      selector: given.Selector,
      bindType: given.BindType,
      bindName: given.BindName,
      bindVarName: given.BindVars.Name,
    }),
    json: ruleJson,
  }),
  {
    routes: [
      defineQueryRoute({
        path: '/v1/acl/binding-rule/:id',
        summary: 'Read one',
        query(view, { id }) {
          const rule = view.get(BindingRule, required('ID', id).toLowerCase());
          return orAbsent(rule && ruleJson(view, rule));
        },
      }),
      defineQueryRoute({
        path: '/v1/acl/binding-rules',
        summary: 'List the binding rules',
        params: { authmethod: param.string },
        query(view, { authmethod }) {
          demandAcl(view, 'read');
          const match = authmethod ? ({ index: 'method', value: authmethod.toLowerCase() } as const) : undefined;
          return listReply(view, BindingRule, { match }, (each) => ruleJson(view, each));
        },
      }),
    ],
  },
];

function methodJson(_: View, method: Resource<MethodData>): JsonObject {
  const { data } = method;
  return {
    Name: data.name,
    Type: data.type,
    ...withoutEmpty({
      DisplayName: data.displayName,
      Description: data.description,
      MaxTokenTTL: data.maxTokenTtlMs && formatDuration(data.maxTokenTtlMs),
      TokenLocality: data.tokenLocality,
      NamespaceRules: data.namespaceRules.map((each) => ({
        Selector: each.selector,
        BindNamespace: each.bindNamespace,
      })),
    }),
    Config: data.config,
    ...placeJson(method),
  };
}

function ruleJson(_: View, rule: Resource<RuleData>): JsonObject {
  const { description, authMethod, selector, bindType, bindName, bindVarName } = rule.data;
  return {
    ID: rule.id.name,
    Description: description,
    AuthMethod: authMethod,
    Selector: selector,
    BindType: bindType,
    BindName: bindName,
    BindVars: bindVarName ? { Name: bindVarName } : undefined,
    ...placeJson(rule),
  };
}
