import { StringValueSchema, UInt32ValueSchema } from '@bufbuild/protobuf/wkt';
import { defineCommand, defineModule, defineQueryRoute, defineRoute, defineType } from 'praetor';

const Counter = defineType({
  group: 'demo',
  version: 'v1',
  kind: 'Counter',
  schema: UInt32ValueSchema,
  scope: 'namespace',
});

const increment = defineCommand({
  name: 'demo.increment',
  input: StringValueSchema,
  output: UInt32ValueSchema,
  run(tx, { value: name }) {
    const value = (tx.get(Counter, name)?.data.value ?? 0) + 1;
    return tx.write(Counter, { name, data: { value } }).data;
  },
});

export const counters = defineModule({
  types: [Counter],
  commands: [increment],
  routes: [
    defineRoute({
      method: 'POST',
      path: '/demo/counter/:name',
      summary: 'Add one to a counter',
      handle: async (request, { name }) => ({ json: (await request.run(increment, { value: name })).value }),
    }),
    defineQueryRoute({
      path: '/demo/counter/:name',
      summary: 'Read a counter',
      query: (view, { name }) => ({ json: view.get(Counter, name)?.data.value ?? 0 }),
    }),
  ],
});
