import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { invalid, quote, systemCodeOf } from '../../lib/errors.js';
import type { HttpApi } from '../../lib/http/http-api.js';
import { isAnyAddress, joinHostPort } from '../../lib/net/address.js';
import { runInForeground } from '../../lib/process/program.js';
import { connect } from '../api.js';
import { defineCliCommand, Exit, print } from '../command.js';
import { connectionFlags } from '../connection.js';
import { type FlagValues, flag } from '../flags.js';
import { addressIn } from './address.js';
import { bootstrapFlags, bootstrapFor } from './bootstrap.js';
import { onlyService, proxyFlags, proxyIdOf } from './lookup.js';

const OLDEST_MINOR_VERSION = 24;

const addressFlag = flag.string(
  'ADDRESS',
  "The gateway's address (default: the node's, and port 8443). An ingress gateway answers /ready there",
);

const registrationFlags = {
  'wan-address': flag.string('ADDRESS', 'With -register: its address for other datacenters'),
  'bind-address': flag.pairs('With -register: a name, and an address to listen on instead'),
  'deregister-after-critical': flag.string(
    'DURATION',
    'With -register: when to remove it once it is down (default: 6h)',
  ),
};

const gatewayFlags = {
  gateway: flag.string('KIND', 'Be a gateway: ingress, terminating or mesh'),
  service: flag.string('NAME', "The gateway's name (default, with -register: its kind)"),
  register: flag.switch('Register the gateway first'),
  ...registrationFlags,
};

export const envoy = defineCliCommand({
  usage: "[-- ENVOY'S OPTIONS]",
  description:
    'Runs Envoy as a sidecar or a gateway. With -bootstrap, it prints the file that Envoy is to start from instead. That holds the token.',
  flags: {
    bootstrap: flag.switch('Print the bootstrap file, and run nothing'),
    'envoy-binary': flag.string('FILE', 'The program (default: envoy)'),
    'envoy-version': flag.string('VERSION', 'The version of Envoy. One before 1.24 is refused'),
    'ignore-envoy-compatibility': flag.switch('Accept any -envoy-version'),
    address: addressFlag,
    ...proxyFlags,
    ...gatewayFlags,
    ...bootstrapFlags,
    ...connectionFlags,
  },
  arity: [0, Number.POSITIVE_INFINITY],
  async run({ flags, args, given }) {
    const surplus = given.find(
      ({ name }) => name in (flags.gateway ? (flags.register ? {} : registrationFlags) : gatewayFlags),
    );
    if (surplus) throw invalid(`-${surplus.name} needs ${flags.gateway ? '-register' : '-gateway'}`);
    if (flags.bootstrap && (args.length > 0 || flags['envoy-binary']))
      throw invalid('-bootstrap runs nothing, and so takes no program and no options for one');
    if (!flags['ignore-envoy-compatibility']) checkVersion(flags['envoy-version']);
    const api = await connect(flags);
    const named = await proxyIdOf(api, flags);
    const id = flags.gateway ? await gatewayId(api, flags, named) : named;
    if (!id) throw invalid('give -sidecar-for, -proxy-id or -gateway');
    const bootstrap = await bootstrapFor(api, id, flags, flags.register ? undefined : readyAddressOf(flags.address));
    if (flags.bootstrap) return print(bootstrap);
    throw new Exit(await runEnvoy(flags['envoy-binary'] ?? 'envoy', bootstrap, args));
  },
});

function checkVersion(version: string | undefined): void {
  if (version !== undefined && !(Number(/^v?1\.(\d+)/.exec(version)?.[1]) >= OLDEST_MINOR_VERSION))
    throw invalid(`the configuration is for Envoy 1.${OLDEST_MINOR_VERSION} and later, and not for ${quote(version)}`);
}

/** Nomad gives the port 0 for a gateway that has none, and nothing could find a listener there. */
function readyAddressOf(text: string | undefined): string | undefined {
  const address = text && !text.endsWith(':0') ? addressIn(text, '127.0.0.1') : undefined;
  return address && joinHostPort(address.host, address.port);
}

async function gatewayId(
  api: HttpApi,
  flags: FlagValues<typeof gatewayFlags & { address: typeof addressFlag }>,
  named: string | undefined,
): Promise<string> {
  if (!['ingress', 'terminating', 'mesh'].includes(flags.gateway ?? ''))
    throw invalid('-gateway is ingress, terminating or mesh');
  const Kind = `${flags.gateway}-gateway`;
  if (!flags.register)
    return (
      named ??
      (await onlyService(api, Kind, (each) => each.Kind === Kind && each.Service === (flags.service ?? each.Service)))
    );
  const Name = flags.service || Kind;
  const tagged = (text: string): { Address: string; Port: number } => {
    const { host, port } = addressIn(text, '0.0.0.0');
    return { Address: isAnyAddress(host) ? '' : host, Port: port };
  };
  const lan = tagged(flags.address ?? '8443');
  const binds = flags['bind-address'].map(([name, text]) => [name, addressIn(text, '0.0.0.0')] as const);
  const probed = binds[0]?.[1] ?? { host: lan.Address, port: lan.Port };
  const ready = joinHostPort(probed.host && !isAnyAddress(probed.host) ? probed.host : '127.0.0.1', probed.port);
  const Config = {
    ...(binds.length > 0 && {
      envoy_gateway_no_default_bind: true,
      envoy_gateway_bind_addresses: Object.fromEntries(
        binds.map(([name, { host, port }]) => [name, { address: host, port }]),
      ),
    }),
    // An ingress gateway listens on its entry's ports, so its own is free to tell whether it is up.
    ...(flags.gateway === 'ingress' && { envoy_ready_bind_addr: ready }),
  };
  const body = {
    Kind,
    ID: named ?? Name,
    Name,
    ...lan,
    TaggedAddresses: {
      ...(lan.Address && { lan }),
      ...(flags['wan-address'] && { wan: tagged(flags['wan-address']) }),
    },
    Proxy: { Config },
    Check: {
      Name: `${Kind} listening`,
      TCP: ready,
      Interval: '10s',
      DeregisterCriticalServiceAfter: flags['deregister-after-critical'] ?? '6h',
    },
  };
  await api.call('PUT', '/v1/agent/service/register', {}, JSON.stringify(body));
  return body.ID;
}

async function runEnvoy(program: string, bootstrap: string, args: readonly string[]): Promise<number> {
  // Only its owner can enter it.
  const directory = await mkdtemp(join(tmpdir(), 'praetor-envoy-'));
  const file = join(directory, 'bootstrap.json');
  const restartsHot = args.some((arg) => /^--(restart-epoch|base-id|disable-hot-restart)/.test(arg));
  try {
    await writeFile(file, bootstrap, { mode: 0o600 });
    return await runInForeground([
      program,
      '--config-path',
      file,
      ...(restartsHot ? [] : ['--disable-hot-restart']),
      ...args,
    ]);
  } catch (error) {
    throw systemCodeOf(error) === 'ENOENT'
      ? invalid(`${quote(program)} was not found: install Envoy, or give -envoy-binary or -bootstrap`)
      : error;
  } finally {
    await rm(directory, { recursive: true, force: true });
  }
}
