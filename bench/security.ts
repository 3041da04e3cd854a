import { execFile } from 'node:child_process';
import { randomBytes, randomUUID } from 'node:crypto';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';

/** Makes certificates in a folder. Resolves to the management token, and to flags that Consul and Praetor both take. */
export async function securityFor(
  folder: string,
  praetor: string,
): Promise<{ token: string; server: string[]; client: string[] }> {
  for (const args of [
    ['ca', 'create'],
    ['cert', 'create', '-server'],
    ['cert', 'create', '-client'],
  ])
    await promisify(execFile)(process.execPath, [praetor, 'tls', ...args], { cwd: folder });
  const files = await readdir(folder);
  const file = (name: RegExp): string => JSON.stringify(join(folder, files.find((each) => name.test(each)) ?? ''));
  const [token, key] = [randomUUID(), randomBytes(32).toString('base64')];
  const flagsOf = (kind: 'server' | 'client'): string[] => [
    '-hcl',
    `encrypt = "${key}" verify_outgoing = true verify_server_hostname = true verify_incoming_rpc = true
     ca_file = ${file(/ca\.pem$/)} cert_file = ${file(new RegExp(`${kind}.*0\\.pem$`))} key_file = ${file(new RegExp(`${kind}.*key\\.pem$`))}
     acl { enabled = true default_policy = "deny" tokens { ${kind === 'server' ? `master = "${token}"` : `default = "${token}"`} agent = "${token}" } }`,
  ];
  return { token, server: flagsOf('server'), client: flagsOf('client') };
}
