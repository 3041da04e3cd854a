import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { newKeyPair } from '../../internal/lib/tls/key-pair.js';
import { issue } from '../../internal/lib/tls/x509.js';
import { launch } from './binary.js';
import { inRepository } from './repository.js';
import { scratchDirectory } from './server.js';

/** Runs each argument as a command line. In one process they load the certificate libraries only once. */
const IN_TURN = `
  import { loadBundle } from ${JSON.stringify(inRepository('dist/internal/cli/bundle.js'))};
  const { main } = loadBundle('commands');
  for (const line of process.argv.slice(1)) process.exitCode ||= await main(line.split(' '));
`;

/** A directory with an authority from `praetor tls`, and a certificate for each of these lines of flags. */
export async function makePki(...certificates) {
  const directory = scratchDirectory();
  const lines = ['tls ca create', ...certificates.map((flags) => `tls cert create ${flags}`)];
  const args = ['--input-type=module', '--eval', IN_TURN, ...lines];
  const { code, stderr } = await launch(process.execPath, args, { cwd: directory }).exited;
  if (code !== 0) throw new Error(stderr);
  const path = (stem) => join(directory, `${stem}.pem`);
  const identity = (stem) => ({
    cert: readFileSync(path(stem), 'utf8'),
    key: readFileSync(path(`${stem}-key`), 'utf8'),
  });
  const authority = identity('consul-agent-ca');
  return {
    directory,
    path,
    identity,
    ca: authority.cert,
    /** The settings that name its files. */
    files: (stem) =>
      `ca_file = "${path('consul-agent-ca')}" cert_file = "${path(stem)}" key_file = "${path(`${stem}-key`)}"`,
    /** Saves a certificate that ran out yesterday. */
    async expired(stem, name) {
      const keys = newKeyPair();
      const subject = {
        commonName: name,
        dnsNames: [name],
        now: new Date(Date.now() - 2 * 86_400_000),
        lifetimeMs: 86_400_000,
      };
      writeFileSync(path(stem), await issue(authority, subject, keys));
      writeFileSync(path(`${stem}-key`), keys.key);
      return identity(stem);
    },
  };
}
