import { defineRoute, PraetorError, type Route, shape } from '../../../sdk/authoring.js';
import { orInvalid, quote } from '../../lib/errors.js';
import type { JsonObject } from '../../lib/json/exact.js';
import { hashOf } from './changes.js';
import { checkTemplate, NAME_VARIABLE, TEMPLATES, templateRules } from './templates.js';

const ACL_READ = { kind: 'acl', access: 'read' } as const;
const NAME_SCHEMA = JSON.stringify({
  type: 'object',
  properties: { name: { type: 'string', minLength: 1 } },
  required: ['name'],
});

export const templateRoutes: Route[] = [
  defineRoute({
    method: 'GET',
    path: '/v1/acl/templated-policies',
    summary: 'List the templated policies',
    requires: ACL_READ,
    handle: () => ({ json: Object.fromEntries([...TEMPLATES.keys()].map((name) => [name, templateJson(name)])) }),
  }),
  defineRoute({
    method: 'GET',
    path: '/v1/acl/templated-policy/name/*name',
    summary: 'Read one',
    requires: ACL_READ,
    handle: (_, { name }) => ({ json: templateJson(name) }),
  }),
  defineRoute({
    method: 'POST',
    path: '/v1/acl/templated-policy/preview/*name',
    summary: 'The rules that one gives with these variables',
    requires: ACL_READ,
    handle(request, { name }) {
      const { Name = '' } = request.body.length > 0 ? request.json(shape.object({ Name: shape.string })) : {};
      orInvalid('invalid templated policy', () => checkTemplate(name, Name, 'default'));
      const Rules = templateRules(name, Name);
      const ID = Buffer.from(hashOf(Rules), 'base64').toString('hex', 0, 16);
      const Description = `The rules of the templated policy ${name}`;
      return {
        json: {
          ID,
          Name: `synthetic-policy-${ID}`,
          Description,
          Rules,
          Hash: hashOf(Rules),
          CreateIndex: 0,
          ModifyIndex: 0,
        },
      };
    },
  }),
];

function templateJson(name: string): JsonObject {
  const template = TEMPLATES.get(name);
  if (!template) throw new PraetorError('invalid_argument', `Invalid templated policy Name: ${quote(name)}`);
  const { rules, description } = template;
  return {
    TemplateName: name,
    Schema: rules.includes(NAME_VARIABLE) ? NAME_SCHEMA : '',
    Template: rules,
    Description: description,
  };
}
