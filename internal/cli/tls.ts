import { createPrivateKey, randomBytes, X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { isIP } from 'node:net';
import { invalid, orInvalid, quote } from '../lib/errors.js';
import { isDnsName } from '../lib/net/address.js';
import { newKeyPair } from '../lib/tls/key-pair.js';
import { createAuthority, type Identity, issue } from '../lib/tls/x509.js';
import { defineCliCommand, print } from './command.js';
import { flag } from './flags.js';
import { readInput } from './input.js';

const DAY_MS = 24 * 3_600_000;
const MOST_DAYS = 36_500;
const ROLES = ['server', 'client', 'cli'] as const;

export const createCa = defineCliCommand({
  usage: '',
  description: 'Makes a certificate authority for the agents, as DOMAIN-agent-ca.pem and DOMAIN-agent-ca-key.pem.',
  flags: {
    days: flag.uint64('N', 'How long it is valid (default: 1825)'),
    domain: flag.string('DOMAIN', "The agents' DNS domain (default: consul)"),
    'name-constraint': flag.switch('Let it sign only for that domain and localhost'),
    'additional-name-constraint': flag.strings('DOMAIN', 'And for this one. May be repeated'),
    'cluster-id': flag.string('ID', 'Give it the URI spiffe://ID.DOMAIN'),
    'common-name': flag.string('NAME', 'Its name (default: Praetor Agent CA, and a number)'),
  },
  arity: [0, 0],
  async run({ flags }) {
    const { 'additional-name-constraint': more, 'cluster-id': id } = flags;
    const domain = checkedName('-domain', flags.domain ?? 'consul');
    if (more.length > 0 && !flags['name-constraint'])
      throw invalid('-additional-name-constraint needs -name-constraint');
    const permitted = [domain, 'localhost', ...more.map((name) => checkedName('-additional-name-constraint', name))];
    const subject = {
      commonName: flags['common-name'] || `Praetor Agent CA ${randomBytes(8).toString('hex')}`,
      uris: id ? [`spiffe://${checkedName('-cluster-id', id)}.${domain}`] : [],
      ...validity(flags.days ?? 1825n),
    };
    const stem = `${domain}-agent-ca`;
    const taken = filesOf(stem).find(existsSync);
    if (taken) throw invalid(`${taken} already exists`);
    await save(stem, await createAuthority(subject, flags['name-constraint'] ? permitted : []));
  },
});

export const createCert = defineCliCommand({
  usage: '',
  description:
    'Makes a certificate and its key, as DC-ROLE-DOMAIN-N.pem and DC-ROLE-DOMAIN-N-key.pem, with the first N that is free.',
  flags: {
    server: flag.switch('It is for a server'),
    client: flag.switch('It is for a client agent'),
    cli: flag.switch('It is for the command line, or another caller of the API'),
    ca: flag.string('FILE', "The authority's certificate (default: DOMAIN-agent-ca.pem)"),
    key: flag.string('FILE', 'Its key (default: DOMAIN-agent-ca-key.pem)'),
    days: flag.uint64('N', 'How long it is valid (default: 365)'),
    dc: flag.string('NAME', 'The datacenter (default: dc1)'),
    domain: flag.string('DOMAIN', "The agents' DNS domain (default: consul)"),
    node: flag.string('NAME', "Make a server's valid for NAME.server.DC.DOMAIN too"),
    'additional-dnsname': flag.strings('NAME', 'A name beside localhost. May be repeated'),
    'additional-ipaddress': flag.strings('IP', 'An address beside 127.0.0.1. May be repeated'),
  },
  arity: [0, 0],
  async run({ flags }) {
    const [role, another] = ROLES.filter((each) => flags[each]);
    if (!role || another) throw invalid('give one of -server, -client and -cli');
    if (flags.node && role !== 'server') throw invalid('-node needs -server');
    const [datacenter, domain] = [
      checkedName('-dc', flags.dc ?? 'dc1'),
      checkedName('-domain', flags.domain ?? 'consul'),
    ];
    const commonName = `${role}.${datacenter}.${domain}`;
    const given = (texts: readonly string[]): string[] => texts.map((text) => text.trim()).filter(Boolean);
    const more = given(flags['additional-dnsname']).map((name) => checkedName('-additional-dnsname', name, true));
    const usurped = more.find((name) =>
      new RegExp(`^server\\.[^.]+\\.${domain.replaceAll('.', '\\.')}$`, 'i').test(name),
    );
    if (usurped && role !== 'server')
      throw invalid(`a certificate for ${usurped} makes its holder a server: use -server`);
    const addresses = [...(role === 'cli' ? [] : ['127.0.0.1']), ...given(flags['additional-ipaddress'])];
    const faulty = addresses.find((address) => !isIP(address));
    if (faulty) throw invalid(`-additional-ipaddress: ${quote(faulty)} is not an IP address`);
    const dnsNames = [
      ...(flags.node ? [`${checkedName('-node', flags.node)}.${commonName}`] : []),
      ...more,
      commonName,
      'localhost',
    ];
    const subject = {
      commonName,
      dnsNames: [...new Set(dnsNames)],
      addresses: [...new Set(addresses)],
      ...validity(flags.days ?? 365n),
    };
    const pathOf = (path: string): string => path.replace('#DOMAIN#', domain);
    const [certFile, keyFile] = [
      pathOf(flags.ca ?? '#DOMAIN#-agent-ca.pem'),
      pathOf(flags.key ?? '#DOMAIN#-agent-ca-key.pem'),
    ];
    const authority = await readAuthority(certFile, keyFile);
    if (role === 'server')
      print(
        "==> WARNING: Whoever has a server's key can read all of the cluster's secrets. Keep it on the servers only.",
      );
    print(`==> Using ${certFile} and ${keyFile}`);
    const stemOf = (number: number): string => `${datacenter}-${role}-${domain}-${number}`;
    let number = 0;
    while (filesOf(stemOf(number)).some(existsSync)) number++;
    const keys = newKeyPair();
    await save(stemOf(number), { cert: await issue(authority, subject, keys, role === 'cli'), key: keys.key });
  },
});

async function readAuthority(certFile: string, keyFile: string): Promise<Identity> {
  const [cert, key] = [(await readInput(certFile)).toString(), (await readInput(keyFile)).toString()];
  const certificate = orInvalid(`${certFile} holds no certificate in PEM`, () => new X509Certificate(cert));
  if (!certificate.ca) throw invalid(`${certFile} is not an authority's certificate`);
  if (
    !certificate.checkPrivateKey(
      orInvalid(`${keyFile} holds no unencrypted private key in PEM`, () => createPrivateKey(key)),
    )
  )
    throw invalid(`${keyFile} is not the key of ${certFile}`);
  return { cert: certificate.toString(), key };
}

function validity(days: bigint): { now: Date; lifetimeMs: number } {
  if (days < 1n || days > MOST_DAYS) throw invalid(`-days must be from 1 to ${MOST_DAYS}`);
  return { now: new Date(), lifetimeMs: Number(days) * DAY_MS };
}

function checkedName(what: string, name: string, mayBeWildcard = false): string {
  if (!isDnsName(name) || (name.startsWith('*') && !mayBeWildcard))
    throw invalid(`${what}: ${quote(name)} is not a DNS name`);
  return name;
}

function filesOf(stem: string): [cert: string, key: string] {
  return [`${stem}.pem`, `${stem}-key.pem`];
}

async function save(stem: string, { cert, key }: Identity): Promise<void> {
  const [certFile, keyFile] = filesOf(stem);
  await writeFile(keyFile, key, { flag: 'wx', mode: 0o600, flush: true });
  await writeFile(certFile, cert, { flag: 'wx', flush: true });
  print(`==> Saved ${certFile}\n==> Saved ${keyFile}`);
}
