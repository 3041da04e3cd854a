import type { JsonValue } from '@bufbuild/protobuf';
import { errorAt, type Node } from '../../lib/config/document.js';
import { itemsOf, map, type Setting, string } from '../../lib/config/setting.js';
import { quote } from '../../lib/errors.js';
import { parseTemplate } from '../templates.js';
import { at, labelled, plainObject } from './parts.js';

/** Any of its strings may be a template. */
export interface Provider {
  readonly name: string;
  readonly settings: Readonly<Record<string, JsonValue>>;
  readonly env: ReadonlyMap<string, string>;
}

/** By NAME or NAME.ALIAS. */
export const providerBlocks: Setting<Map<string, Provider>> = (written, key, warn) => {
  const providers = new Map<string, Provider>();
  for (const { key: name, value } of labelled(written, key)) {
    for (const node of itemsOf(value)) {
      checkTemplates(node);
      const { alias, task_env: _, auto_commit: commits, ...settings } = plainObject([node], key);
      if (commits) throw errorAt(node, 'auto_commit is not supported: commit from within the module');
      const variables = labelled([node], key).filter((field) => field.key === 'task_env');
      const id = alias ? `${name}.${alias}` : name;
      if (providers.has(id)) throw errorAt(node, `the provider ${quote(id)} is defined twice: give each an alias`);
      providers.set(id, {
        name,
        settings,
        env: map(string, string)(
          variables.map((field) => field.value),
          'task_env',
          warn,
        ),
      });
    }
  }
  return providers;
};

export function checkTemplates(node: Node): void {
  if (node.kind === 'scalar') at(node, () => parseTemplate(String(node.value)));
  else
    for (const inner of node.kind === 'list' ? node.items : node.fields.map(({ value }) => value))
      checkTemplates(inner);
}
