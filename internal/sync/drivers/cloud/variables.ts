// A task's secrets, as sensitive variables of its workspace: nobody can read those back, as they can a configuration.
import type { JsonValue } from '@bufbuild/protobuf';
import { messageOf, PraetorError, quote } from '../../../lib/errors.js';
import { lenient, shape } from '../../../lib/json/shape.js';
import type { Secrets } from '../../secrets.js';
import type { TaskRun } from '../driver.js';
import { PROVIDER_VARIABLE } from '../root-module.js';
import type { CloudApi } from './api.js';

/** It tells the variables that may be deleted from those that people have set. */
const DESCRIPTION = 'Set by praetor sync for each run';

const variableShape = lenient({
  id: shape.string,
  attributes: lenient({ key: shape.string, category: shape.string, description: shape.string }),
});

export interface Variable {
  readonly key: string;
  readonly value: string;
  readonly category: 'terraform' | 'env';
}

export function variablesOf({ env }: TaskRun, providerValues: readonly JsonValue[], secrets: Secrets): Variable[] {
  const variables = Object.entries(env).map(([key, value]): Variable => ({ key, value, category: 'env' }));
  if (providerValues.length === 0) return variables;
  // An error of Terraform's may quote the line.
  for (const value of providerValues) if (typeof value === 'string') secrets.hide(hclOf(value).slice(1, -1));
  const value = `[${providerValues.map(hclOf).join(', ')}]`;
  return [{ key: PROVIDER_VARIABLE, value, category: 'terraform' }, ...variables];
}

/** All are written each time, since there is no telling what a sensitive variable holds. */
export async function setVariables(api: CloudApi, workspaceId: string, wanted: readonly Variable[]): Promise<void> {
  const path = `workspaces/${workspaceId}/vars`;
  const held = new Map<string, ReturnType<typeof variableShape>>();
  for await (const each of api.list(path, variableShape)) held.set(nameOf(each.attributes), each);
  for (const variable of wanted) {
    const id = held.get(nameOf(variable))?.id;
    held.delete(nameOf(variable));
    const attributes = {
      ...variable,
      hcl: variable.category === 'terraform',
      sensitive: true,
      description: DESCRIPTION,
    };
    const data = { type: 'vars', id, attributes };
    await api.call(id ? 'PATCH' : 'POST', id ? `${path}/${id}` : path, { data }).catch((cause: unknown) => {
      throw new PraetorError('unknown', `the variable ${quote(variable.key)} cannot be set: ${messageOf(cause)}`, {
        cause,
      });
    });
  }
  for (const { id, attributes } of held.values())
    if (attributes.description === DESCRIPTION) await api.call('DELETE', `${path}/${id}`);
}

function nameOf({ category, key }: { readonly category: string; readonly key: string }): string {
  return `${category}/${key}`;
}

/** A scalar. With $ and % given by their numbers, no run of them can open a template. HCL has no \b and no \f. */
function hclOf(value: JsonValue): string {
  if (typeof value !== 'string') return JSON.stringify(value);
  const byNumber = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return `"${value.replace(/["\\$%\p{Cc}]/gu, byNumber)}"`;
}
