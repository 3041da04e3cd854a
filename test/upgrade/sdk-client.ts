// A program that uses only what the first release's SDK has. It prints what it saw: `sdk-client URL TOKEN`.
import { createClient, KvEntry } from 'praetor';

const [url, token] = process.argv.slice(2);
const client = createClient({ url, token });
const [prefix, name] = ['sdk/', 'sdk/key'];
const textOf = ({ data }) => Buffer.from(data.value).toString();
const write = (value, more = {}) => client.write(KvEntry, { name, data: { value: Buffer.from(value) }, ...more });
const codeOf = (call) =>
  call.then(
    () => 'no error',
    ({ code }) => code,
  );

const first = await write('one');
const read = textOf(await client.read(KvEntry, name));
await write('two', { version: first.version });
const conflict = await codeOf(write('three', { version: first.version }));
const listed = (await client.list(KvEntry, { prefix })).map(textOf);
const denied = await codeOf(createClient({ url }).delete(KvEntry, name));
await client.delete(KvEntry, name);

const watched = [];
for await (const { kind, resource } of client.watch(KvEntry, { prefix, afterIndex: first.modifyIndex })) {
  if (resource) watched.push(kind);
  if (kind === 'delete') break;
}
console.log(JSON.stringify({ read, conflict, listed, denied, watched }));
