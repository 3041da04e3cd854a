// The routes, commands, flags and configuration keys that programs rely on. See docs/compatibility.md.
import { readFileSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { commands as rpcCommands } from '../../internal/agent/msgpack-rpc/commands.js';
import { commands } from '../../internal/cli/commands.js';
import { anyMachine } from '../../internal/config/addresses.js';
import { settingsOn } from '../../internal/config/settings.js';
import { methodOf } from '../../internal/gateway/route.js';
import { readLayers } from '../../internal/lib/config/layers.js';
import { statusRoutes } from '../../internal/sync/api/status.js';
import { taskRoutes } from '../../internal/sync/api/tasks.js';
import { inRepository } from '../support/repository.js';
import { routes } from '../support/routes.js';

/** Each gives pairs of a name and its parts. */
const surfaces = {
  routes: () => [
    ...routes
      .filter(({ path }) => !path.startsWith('/v1/internal/'))
      .map((route) => [`${methodOf(route)} ${route.path}`, Object.keys(route.params ?? {})]),
    ...[...statusRoutes, ...taskRoutes].map(({ method, path }) => [`sync ${method} ${path}`, []]),
    ...[...rpcCommands.keys()].map((name) => [`rpc ${name}`, []]),
  ],
  commands: () =>
    Promise.all(
      [...commands].map(async ([name, { load }]) => {
        const flags = Object.entries((await load?.())?.flags ?? {});
        return [name, flags.map(([flag, { placeholder }]) => `-${flag}${placeholder ? '=' : ''}`)];
      }),
    ),
  async configuration() {
    // The result has every key, given or not. A labelled block has its keys only if there is one.
    const layers = await readLayers({ paths: [], fragments: ['audit { sink "NAME" {} }'] });
    return keysOf(settingsOn(anyMachine)(layers, '', () => {})).map((key) => [key, []]);
  },
};

for (const [surface, list] of Object.entries(surfaces)) {
  t.test(`the record of the ${surface}`, async (t) => {
    const file = inRepository(`test/promises/${surface}.txt`);
    const recorded = new Map(readFileSync(file, 'utf8').split('\n').filter(Boolean).map(parsed));
    const present = new Map(await list());
    // Recording only ever adds.
    if (process.env.RECORD) {
      for (const [name, parts] of present) recorded.set(name, [...new Set([...(recorded.get(name) ?? []), ...parts])]);
      const lines = [...recorded].map(([name, parts]) => [name, parts.sort().join(' ')].filter(Boolean).join(' | '));
      writeFileSync(file, `${lines.sort().join('\n')}\n`);
    }
    t.strictSame(onlyIn(recorded, present), [], 'none is gone: programs rely on these, so put them back');
    t.strictSame(onlyIn(present, recorded), [], 'none is new: if these are to stay, run "npm run record:surface"');
  });
}

function parsed(line) {
  const [name, parts] = line.split(' | ');
  return [name, parts?.split(' ') ?? []];
}

function onlyIn(one, other) {
  return [...one].flatMap(([name, parts]) =>
    other.has(name) ? parts.filter((part) => !other.get(name).includes(part)).map((part) => `${name} ${part}`) : [name],
  );
}

function keysOf(block, prefix = '') {
  return (block instanceof Map ? [...block] : Object.entries(block)).flatMap(([name, value]) => {
    const isBlock = value instanceof Map ? value.size > 0 : value?.constructor === Object && !value.$typeName;
    return isBlock ? keysOf(value, `${prefix}${name}.`) : [prefix + name];
  });
}
