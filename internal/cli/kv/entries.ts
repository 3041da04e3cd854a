import type { HttpApi } from '../../lib/http/http-api.js';
import { lenient, shape } from '../../lib/json/shape.js';

const entryShape = lenient({
  CreateIndex: shape.uint64,
  Flags: shape.uint64,
  Key: shape.string,
  LockIndex: shape.uint64,
  ModifyIndex: shape.uint64,
  Session: shape.string,
  Value: shape.bytes,
});

export const entriesShape = shape.list(entryShape);

export type Entry = ReturnType<typeof entryShape>;

export async function fetchEntries(api: HttpApi, key: string, recurse: boolean): Promise<Entry[]> {
  return entriesShape(await api.call('GET', `/v1/kv/${key}`, { recurse }), 'the answer');
}

/** As in Consul's command line, "/a" means the key "a". */
export function keyArgument(argument = ''): string {
  return argument.replace(/^\//, '');
}
