import t from 'tap';
import { anyMachine } from '../../internal/config/addresses.js';
import { loadConfig } from '../../internal/config/config.js';
import { overrides } from '../../internal/lib/config/layers.js';
import { expandTemplate } from '../../internal/lib/sockaddr/functions.js';
import { parseIp } from '../../internal/lib/sockaddr/ip-address.js';

const INTERFACES = [
  ['lo', '127.0.0.1/8', 'loopback'],
  ['lo', '::1/128', 'loopback'],
  ['docker0', '172.17.0.1/16'],
  ['veth0', '10.9.0.1/30'],
  ['eth0', 'fe80::1/64'],
  ['eth0', '10.1.2.3/24'],
  ['eth0', 'fd00::5/64'],
  ['eth1', '8.8.4.4/29'],
  ['tun0', '100.64.0.7/32', 'point-to-point'],
].map(([name, cidr, flag = 'broadcast']) => ({
  ...parseIp(cidr),
  name,
  flags: ['up', flag],
  isDefault: name === 'eth0',
}));

t.test('pipelines', async (t) => {
  for (const [template, expected] of [
    ['{{GetPrivateIP}}', '10.1.2.3'],
    ['{{ GetPublicIP }}:8301', '8.8.4.4:8301'],
    ['127.0.0.1 {{ GetPrivateIPs }}', '127.0.0.1 172.17.0.1 10.1.2.3 10.9.0.1 100.64.0.7 fd00::5'],
    [
      '{{ GetInterfaceIP "eth0" }} {{ GetInterfaceIP `^dock` }} {{ GetInterfaceIP "lo" }}',
      '10.1.2.3 172.17.0.1 127.0.0.1',
    ],
    ['{{ GetInterfaceIPs "eth0" }}', '10.1.2.3 fe80::1 fd00::5'],
    ['{{ GetPrivateInterfaces | include "network" "192.168.0.0/16|172.16.0.0/12" | attr "address" }}', '172.17.0.1'],
    [
      '{{ GetAllInterfaces | include "name" "^eth" | include "flags" "forwardable|up" | join "address" "," }}',
      '10.1.2.3,fd00::5,8.8.4.4',
    ],
    [
      '{{ GetDefaultInterfaces | exclude "type" "IPv4" | exclude "flags" "link-local unicast" | attr "string" }}',
      'fd00::5/64',
    ],
    ['{{ GetAllInterfaces | include "rfc" "6598|4193" | sort "-type" | join "name" " " }}', 'eth0 tun0'],
    ['{{ . | include "address" "^10\\\\." | sort "-size,address" | limit 1 | attr "name" }}', 'veth0'],
    ['{{ GetAllInterfaces | unique "name" | offset "-2" | join "name" " " }}', 'eth1 tun0'],
    ['{{ GetAllInterfaces | include "size" "24" | math "network" "-2" | attr "address" }}', '10.1.2.254'],
    ['{{ GetAllInterfaces | math "address" "+256" | attr "address" }}', '127.0.1.1'],
    ['{{ GetPublicInterfaces | math "mask" "16" | attr "string" }}', '8.8.0.0/16'],
    [
      '{{ GetPublicInterfaces | attr "netmask" }} {{ GetPublicInterfaces | attr "last_usable" }}',
      '255.255.255.248 8.8.4.6',
    ],
    [
      '{{ with $all := GetAllInterfaces | include "name" "lo" -}}\n {{- range $all }}{{ Attr "address" . }} {{ end }}{{ end }}',
      '127.0.0.1 ::1 ',
    ],
    [
      '{{ range $at, $each := (GetAllInterfaces | limit 2) }}{{ if $at }},{{ end }}{{ $each | attr "type" }}{{ end }}',
      'IPv4,IPv6',
    ],
    ['{{ if GetInterfaceIP "wg0" }}a{{ else if GetPublicIP }}b{{ else }}c{{ end }}{{/* why */}}', 'b'],
    ['{{ $ip := or (GetInterfaceIP "wg0") GetPrivateIP }}{{ printf "%s:%d" $ip 53 }}', '10.1.2.3:53'],
    ['{{ GetAllInterfaces | include "name" "}}" | attr "address" }}', ''],
  ])
    t.equal(expandTemplate(template, INTERFACES), expected, template);
});

t.test('a mistake is an error, also on a machine with no interfaces', async (t) => {
  for (const [template, message] of [
    ['{{ GetPrivateIp }}', 'did you mean "GetPrivateIP"'],
    ['{{ GetPrivateIP', 'never closed'],
    ['{{ GetAllInterfaces }}', 'add | attr "address"'],
    ['{{ GetAllInterfaces | include "nmae" "x" }}', 'unknown selector "nmae"'],
    ['{{ GetAllInterfaces | include "network" "10/8" }}', 'not an IP address or a network'],
    ['{{ GetAllInterfaces | attr "adress" }}', 'unknown attribute'],
    ['{{ GetAllInterfaces | include "name" }}', 'include takes 3 arguments'],
    ['{{ GetPrivateIP | limit 1 }}', 'interfaces are needed here'],
    ['{{ if GetPrivateIP }}', 'has no {{ end }}'],
    ['{{ end }}', 'closes nothing'],
    ['{{ constructor }}', 'unknown function'],
  ])
    t.throws(() => expandTemplate(template, []), { code: 'invalid_argument', message }, template);
});

t.test('in the configuration', async (t) => {
  const load = (values, options = {}) =>
    loadConfig(overrides(values.map(([key, value]) => ['test', key, value])), 'dev', options).config;
  const [loopback, absent] = [
    '{{ GetAllInterfaces | include "network" "127.0.0.1/8" | attr "address" }}',
    '{{ GetInterfaceIP "^absent" }}',
  ];
  const config = load([
    ['advertise_addr_wan', absent],
    ['advertise_addr_wan', loopback],
    ['retry_join', `${loopback}:1 other`],
    ['advertise_addr_ipv6', 'fd00::1'],
  ]);
  t.match(config, { node: { wanAddress: '127.0.0.1' }, gossip: { lan: { retryJoin: ['127.0.0.1:1', 'other'] } } });
  t.equal(config.node.taggedAddresses.get('lan_ipv6'), 'fd00::1');
  t.throws(() => load([['bind_addr', absent]]), { message: 'this machine has no address for' });
  t.ok(
    load(
      [
        ['client_addr', absent],
        ['recursors', absent],
        ['bind_addr', '::'],
      ],
      { machine: anyMachine },
    ),
  );
  t.throws(() => load([['bind_addr', `127.0.0.1 ${absent}`]], { machine: anyMachine }), {
    message: 'exactly one address',
  });
  t.strictSame(
    load([
      ['addresses.http', ''],
      ['advertise_addr_ipv4', ''],
    ]).hosts.http,
    ['127.0.0.1'],
  );
  t.throws(() => load([['bind_addr', '{{ Nothing }}']], { machine: anyMachine }), { message: 'unknown function' });
});
