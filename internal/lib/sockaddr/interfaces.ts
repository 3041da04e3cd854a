import { readFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import { type IpAddress, parseIp } from './ip-address.js';

/** One address of a network interface. */
export interface InterfaceAddress extends IpAddress {
  readonly name: string;
  /** The interface's own flags, such as "up". */
  readonly flags: readonly string[];
  /** Whether the default route leaves by this interface. */
  readonly isDefault: boolean;
}

/** The bits of Linux's /sys/class/net/NAME/flags. */
const FLAG_BITS = { broadcast: 0x2, loopback: 0x8, 'point-to-point': 0x10, multicast: 0x1000 };

/** Node.js lists only the interfaces that are up. The default route is known only on Linux. */
export function readInterfaces(): InterfaceAddress[] {
  const defaultName = defaultInterface();
  return Object.entries(networkInterfaces()).flatMap(([name, addresses = []]) =>
    addresses.map(({ address, cidr, internal }) => ({
      ...parseIp(cidr ?? address),
      name,
      flags: flagsOf(name, internal),
      isDefault: name === defaultName,
    })),
  );
}

function flagsOf(name: string, isLoopback: boolean): string[] {
  const usual = isLoopback ? FLAG_BITS.loopback : FLAG_BITS.broadcast | FLAG_BITS.multicast;
  const bits = Number(textOf(`/sys/class/net/${name.replace(/:.*/, '')}/flags`)) || usual;
  return ['up', ...Object.entries(FLAG_BITS).flatMap(([flag, bit]) => (bits & bit ? flag : []))];
}

function defaultInterface(): string | undefined {
  const routes = textOf('/proc/net/route')
    .split('\n')
    .map((line) => line.split(/\s+/))
    .map(([name, destination, , , , , metric, mask]) => ({ name, destination, metric: Number(metric), mask }));
  const defaults = routes.filter(({ destination, mask }) => destination === '00000000' && mask === '00000000');
  return defaults.sort((a, b) => a.metric - b.metric)[0]?.name;
}

/** Empty on a system that has no such file. */
function textOf(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}
