import { createHash, randomBytes } from 'node:crypto';
import { cpSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { agentFor, durable, FREE_PORTS, praetor } from '../support/binary.js';
import { scratchDirectory } from '../support/server.js';

const everything = (directory) =>
  readdirSync(directory, { recursive: true })
    .map((name) => join(directory, name))
    .sort();
const fingerprint = (directory) =>
  everything(directory).map((path) => [
    path,
    statSync(path).mtimeMs,
    statSync(path).isFile() && createHash('sha1').update(readFileSync(path)).digest('hex'),
  ]);
const fileEnding = (directory, ending) => everything(directory).find((path) => path.endsWith(ending));
const start = (directory) => praetor(['agent', ...FREE_PORTS, ...durable(directory)]);

function flipByte(path, position = statSync(path).size >> 1) {
  const content = readFileSync(path);
  content[position] ^= 0x40;
  writeFileSync(path, content);
}

// Two runs, so that some of the data is in a table file and some only in the log.
const original = join(scratchDirectory(), 'data');
await t.test('a new directory is private, and a second agent cannot use it', async (t) => {
  for (const run of ['first', 'second']) {
    const agent = await agentFor(t, [...durable(original), '-grpc-port=-1']);
    for (let n = 0; n < 20; n++) await agent.http.put(`/v1/kv/${run}/${n}`, randomBytes(2000));
    t.match(await start(original), { code: 1, stderr: 'another agent is using it' });
    t.equal((await agent.http.get(`/v1/kv/${run}/?keys`)).json.length, 20);
    await agent.stop();
  }
  t.strictSame(
    [original, ...everything(original)].filter((path) => statSync(path).mode & 0o077),
    [],
  );
});

for (const [what, damage, message] of [
  ['a newer format', (dir) => writeFileSync(join(dir, 'format'), 'praetor 3\n'), 'a newer Praetor wrote it'],
  ['a garbled format file', (dir) => writeFileSync(join(dir, 'format'), 'x'), 'damaged'],
  ['no format file', (dir) => rmSync(join(dir, 'format')), 'damaged'],
  [
    'no database',
    (dir) => ['rocksdb', 'watermark'].map((name) => rmSync(join(dir, name), { recursive: true })),
    'its database is missing',
  ],
  ['no CURRENT file', (dir) => rmSync(fileEnding(dir, 'CURRENT')), 'damaged'],
  ['a flipped bit in the log', (dir) => flipByte(fileEnding(dir, '.log')), 'damaged'],
  [
    'a truncated log',
    (dir) => truncateSync(fileEnding(dir, '.log'), 5000),
    /were acknowledged.*delete .*watermark to accept/,
  ],
  ['an empty watermark', (dir) => writeFileSync(join(dir, 'watermark'), ''), /delete .*watermark to start/],
  [
    'a zeroed watermark',
    (dir) => writeFileSync(join(dir, 'watermark'), Buffer.alloc(17)),
    /delete .*watermark to start/,
  ],
  ['a flipped bit in a table', (dir) => flipByte(fileEnding(dir, '.sst')), 'damaged'],
  ['a missing table', (dir) => rmSync(fileEnding(dir, '.sst')), 'damaged'],
  ['a garbled node ID', (dir) => writeFileSync(join(dir, 'node-id'), '?'), 'damaged'],
]) {
  t.test(`one with ${what} is refused in one line, and left untouched`, async (t) => {
    const directory = scratchDirectory();
    cpSync(original, directory, { recursive: true });
    damage(directory);
    const before = fingerprint(directory);
    const { code, stderr } = await start(directory);
    t.match({ code, stderr }, { code: 1, stderr: message });
    t.match(stderr, new RegExp(`^Error: .*${directory}.*\n$`));
    t.strictSame(fingerprint(directory), before);
  });
}

t.test("Consul's directory is refused, and left untouched", async (t) => {
  const directory = scratchDirectory();
  mkdirSync(join(directory, 'raft'));
  t.match(await start(directory), { code: 1, stderr: "Consul's data" });
  t.strictSame(readdirSync(directory), ['raft']);
});

t.test('the torn end that a crash leaves on the log is no damage', async (t) => {
  writeFileSync(fileEnding(original, '.log'), randomBytes(5), { flag: 'a' });
  const { http } = await agentFor(t, durable(original));
  t.equal((await http.get('/v1/kv/?keys')).json.length, 40);
});
