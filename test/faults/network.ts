// A bridge, and a network namespace for each server or etcd member. It must itself run in namespaces of its own: see `ISOLATE`.
import { execFileSync, spawnSync } from 'node:child_process';

/** Runs a command as the root of new user, network and mount namespaces, which end with it. */
export const ISOLATE = ['unshare', '--user', '--map-root-user', '--net', '--mount'];

export const SUBNET = '10.77.0';

const ip = (line) => execFileSync('ip', line.split(' '), { env: { PATH: `${process.env.PATH}:/usr/sbin:/sbin` } });

/** Why this machine cannot make namespaces, if it cannot. */
export function whyNoNamespaces() {
  const { status, stderr, error } = spawnSync(ISOLATE[0], [
    ...ISOLATE.slice(1),
    'ip',
    'link',
    'add',
    'probe',
    'type',
    'bridge',
  ]);
  return status === 0 ? undefined : String(error ?? stderr).trim();
}

export class Network {
  #cuts = [];

  constructor() {
    const addressed = JSON.parse(ip('-json address').toString()).filter(({ addr_info }) => addr_info.length > 0);
    // support/isolated.ts has already set loopback up.
    if (addressed.length > (process.env.PRAETOR_TEST_IS_ISOLATED ? 1 : 0))
      throw new Error('this is no new network namespace');
    execFileSync('mount', ['-t', 'tmpfs', 'tmpfs', '/run']);
    for (const line of [
      'link set lo up',
      'link add hub type bridge',
      `address add ${SUBNET}.254/24 dev hub`,
      'link set hub up',
    ])
      ip(line);
  }

  /** Gives the server a namespace, in which it has its own address and a loopback that it shares with nobody. */
  attach(server) {
    const { name, host } = server;
    ip(`netns add ${name}`);
    ip(`link add to-${name} type veth peer name eth0 netns ${name}`);
    ip(`link set to-${name} master hub up`);
    for (const line of ['link set lo up', `address add ${host}/24 dev eth0`, 'link set eth0 up'])
      ip(`-netns ${name} ${line}`);
    server.wrapper = ['nsenter', `--net=/run/netns/${name}`];
  }

  /** Gives this process a further address, which the namespaces can be cut off from by itself. */
  addOwnAddress(host) {
    ip(`address add ${host}/24 dev hub`);
  }

  /** What one sends to the other vanishes without an error: it goes to a hardware address that nobody has. */
  cut(from, to) {
    ip(`-netns ${from.name} neighbour replace ${to.host} lladdr 02:00:00:00:00:01 nud permanent dev eth0`);
    this.#cuts.push([from, to]);
  }

  heal() {
    for (const [from, to] of this.#cuts.splice(0)) ip(`-netns ${from.name} neighbour delete ${to.host} dev eth0`);
  }
}
