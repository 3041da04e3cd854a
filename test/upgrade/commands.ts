// The everyday commands of one build's CLI, sent to an agent that may be of another.
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { ROOT } from '../support/acl.js';
import { launch } from '../support/binary.js';
import { scratchDirectory } from '../support/server.js';

/** A function that runs a command, and resolves to its output. It rejects if the command fails. */
export function cliOf({ command: [node, binary] }, { url }, token = ROOT) {
  const env = { CONSUL_HTTP_ADDR: url, CONSUL_HTTP_TOKEN: token };
  return async (line, ...more) => {
    const { code, stdout, stderr } = await launch(node, [binary, ...line.split(' '), ...more], { env }).exited;
    if (code !== 0) throw new Error(`"praetor ${line}" ended with ${code}: ${stderr}`);
    return stdout;
  };
}

/** `client` is a client agent of `cluster`. The state is restored from a snapshot, whose path is the result. */
export async function tryCommands(t, build, client, cluster) {
  const cli = cliOf(build, client);
  const direct = cliOf(build, cluster.servers[0]);
  const name = `n${randomUUID().slice(0, 8)}`;

  await cli(`kv put ${name}/key saved`);
  t.equal(await direct(`kv get ${name}/key`), 'saved\n', 'kv');

  await cli(`services register -name ${name} -port 80`);
  await client.until(`/v1/health/service/${name}?passing`, (instances) => instances.length === 1);
  t.match(await direct('catalog services'), name, 'services, and the catalog');
  t.match(await cli(`catalog nodes -service ${name}`), client.name);

  const [members, peers] = [await direct('members'), await cli('operator raft list-peers')];
  t.match(members, new RegExp(`^${client.name} .* alive +client`, 'm'), 'members');
  for (const server of cluster.servers) t.match(peers, server.address, 'operator');

  await direct(`acl policy create -name ${name} -rules`, `key_prefix "${name}/" { policy = "read" }`);
  const { SecretID } = JSON.parse(await cli(`acl token create -policy-name ${name} -format json`));
  const limited = cliOf(build, client, SecretID);
  t.equal(await limited(`kv get ${name}/key`), 'saved\n', 'a token allows what its policy does');
  await t.rejects(limited(`kv put ${name}/key changed`), { message: /Permission denied/ }, 'and nothing else');

  t.match(await cli(`lock ${name}/lock`, 'echo "held: $CONSUL_LOCK_HELD"'), 'held: true', 'lock');

  const snapshot = join(scratchDirectory(), 'state.snap');
  await cli('snapshot save', snapshot);
  await direct(`kv put ${name}/key later`);
  await cli('snapshot restore', snapshot);
  t.equal(await cli(`kv get ${name}/key`), 'saved\n', 'snapshot');
  return { snapshot, key: `${name}/key` };
}
