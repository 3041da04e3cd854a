import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { create } from '@bufbuild/protobuf';
import t from 'tap';
import { PlanSchema } from '../../gen/praetor/cluster/v1/server_pb.js';
import { etcdArguments, retainedEntries } from '../../internal/cluster/etcd-arguments.js';
import { findEtcd } from '../../internal/cluster/etcd-binary.js';
import { checkEtcdVersion } from '../../internal/cluster/etcd-version.js';
import { FREE_PORTS, praetor } from '../support/binary.js';
import { scratchDirectory } from '../support/server.js';

function script(body, path = join(scratchDirectory(), 'etcd')) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, `#!/bin/sh\n${body}\n`, { mode: 0o755 });
  return path;
}

t.test('versions are refused, warned of or accepted', async (t) => {
  const verdictOn = (version) => {
    let verdict = 'accepted';
    const warn = (_, message) => {
      verdict = message;
    };
    try {
      checkEtcdVersion(version, 'it', { warn });
    } catch (error) {
      return `refused: ${error.message}`;
    }
    return verdict;
  };
  for (const version of ['2.3.8', '3.3.27']) t.match(verdictOn(version), /^refused: .*too old/);
  for (const version of ['3.5.0', '3.5.0-rc.1', '3.5.2']) t.match(verdictOn(version), /^refused: .*corrupt.*upgrade/);
  for (const version of ['3.4.0', '3.4.37']) t.match(verdictOn(version), /^etcd 3.4 is past its end of life/);
  for (const version of ['3.5.3', '3.5.20', '3.6.0', '3.10.1', '4.0.0']) t.equal(verdictOn(version), 'accepted');
  t.match(verdictOn(''), /^refused: .*no version/);
});

t.test('a server does not start on an etcd that can corrupt data, or on one that cannot run', async (t) => {
  const start = (binary) =>
    praetor([
      ...['agent', ...FREE_PORTS, '-server', '-bootstrap-expect=3', '-bind=127.0.0.1'],
      ...['-data-dir', scratchDirectory(), '-hcl', `storage { etcd { binary = "${binary}" } }`],
    ]);
  t.match(await start(script('echo "etcd Version: 3.5.1"')), { code: 1, stderr: /^Error: .*is etcd 3\.5\.1.*corrupt/ });
  t.match(await start(script('echo no libc >&2; exit 3')), { code: 1, stderr: /cannot be run as etcd: .*no libc/ });
});

t.test('each version gets the name that it knows for the flag of catch-up entries', async (t) => {
  const catchUp = (version) => [
    ...etcdArguments(create(PlanSchema), { version }, { id: 'a', electionMs: 1000 }, '').filter((flag) =>
      flag.includes('catchup'),
    ),
    retainedEntries(version),
  ];
  t.strictSame(catchUp([3, 4, 23]), [5500]);
  t.strictSame(catchUp([3, 5, 13]), [5500]);
  t.strictSame(catchUp([3, 5, 14]), ['--experimental-snapshot-catchup-entries=1000', 1500]);
  t.strictSame(catchUp([3, 6, 0]), ['--snapshot-catchup-entries=1000', 1500]);
});

t.test("a release's own etcd comes before PATH, but not before the configuration", async (t) => {
  const root = scratchDirectory();
  const onPath = findEtcd(undefined, root);
  const bundled = script('', join(root, 'libexec/etcd'));
  t.equal(findEtcd(undefined, root), bundled);
  t.equal(findEtcd('etcd', root), onPath);
});
