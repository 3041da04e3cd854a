// A system without /proc, such as macOS, is stood in for by naming a folder of descriptors that does not exist.
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { dirname, join } from 'node:path';
import t from 'tap';
import { RunDirectory, socketTo } from '../../internal/rpc/run-directory.js';
import { scratchDirectory } from '../support/server.js';

const LONGEST_NAME = socketTo('00000000-0000-0000-0000-000000000000', 'rpc');

function shortDirectory(t) {
  const path = mkdtempSync('/tmp/p-');
  t.teardown(() => rmSync(path, { recursive: true }));
  return path;
}

function longDirectory() {
  const path = join(scratchDirectory(), 'Jürgen Müller/Library/Application Support'.repeat(4));
  mkdirSync(path, { recursive: true });
  return path;
}

const withoutProc = (...temporary) => ({ descriptors: join(scratchDirectory(), 'none'), temporary });

t.test('a short path is used as it is', async (t) => {
  const dataDir = shortDirectory(t);
  const run = await RunDirectory.create(dataDir);
  t.equal(run.socket('client:0'), `${dataDir}/run/client:0`);
  await run.close();
});

t.test('a long path is reached through a private link, in the first temporary folder that suits', async (t) => {
  const [dataDir, temporary] = [longDirectory(), shortDirectory(t)];
  const run = await RunDirectory.create(dataDir, withoutProc(longDirectory(), `${temporary}/none`, temporary));
  t.ok(Buffer.byteLength(run.socket(LONGEST_NAME)) < 104, "it is within macOS's limit");
  t.equal(statSync(dirname(run.shortPath)).mode & 0o777, 0o700);

  const server = createServer((socket) => socket.end('hello')).listen(run.socket(LONGEST_NAME));
  await once(server, 'listening');
  t.equal(String(await once(connect(run.socket(LONGEST_NAME)), 'data')), 'hello');
  t.strictSame(readdirSync(join(dataDir, 'run')), [LONGEST_NAME], 'the socket is where etcd looks for it');
  await once(server.close(), 'close');
  await run.close();
  t.strictSame([readdirSync(temporary), readdirSync(dataDir)], [[], []]);
});

t.test("the links that crashed servers left are removed, and a running server's stays", async (t) => {
  const roots = withoutProc(shortDirectory(t));
  const [restarted, deleted, running] = [longDirectory(), longDirectory(), longDirectory()];
  const before = [];
  for (const dataDir of [restarted, deleted, running]) before.push(await RunDirectory.create(dataDir, roots));
  rmSync(deleted, { recursive: true });
  await RunDirectory.create(restarted, roots);
  t.strictSame(
    before.map(({ shortPath }) => existsSync(dirname(shortPath))),
    [false, false, true],
  );
});

t.test('with no temporary folder to use, the error says what to set', async (t) => {
  await t.rejects(RunDirectory.create(longDirectory(), withoutProc(longDirectory())), /set TMPDIR to a short path/);
});
