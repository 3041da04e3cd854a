import t from 'tap';
import { agentFor, launch } from '../support/binary.js';
import { instance, register } from '../support/discovery.js';

t.test('dig reads every kind of answer, and falls back to TCP', async (t) => {
  const { dnsAddress, http } = await agentFor(t, ['-dev', '-node=me', '-hcl', 'dns_config { enable_truncate = true }']);
  const [host, port] = dnsAddress.split(':');
  const dig = async (line) => (await launch('dig', ['-r', `@${host}`, '-p', port, ...line.split(' ')]).exited).stdout;
  await register(http, 'n1', { NodeMeta: { rack: 'r 1' }, ...instance('web') });
  for (let n = 0; n < 40; n++) await register(http, `m${n}`, { Address: `2001:db8::${n + 1}`, ...instance('many') });
  for (const [line, output] of [
    ['+short web.service.consul', /^192\.0\.2\.1\n$/],
    ['+short +tcp web.service.consul SRV', /^1 1 80 n1\.node\.dc1\.consul\.\n$/],
    ['+short n1.node.consul TXT', /^"rack=r 1"\n$/],
    ['+short -x 2001:db8::1', /^m0\.node\.dc1\.consul\.\n$/],
    ['+short consul NS', /^me\.node\.dc1\.consul\.\n$/],
    ['+short consul SOA', /^ns\.consul\. hostmaster\.consul\. \d+ 3600 600 86400 0\n$/],
    ['absent.service.consul', 'status: NXDOMAIN'],
    ['+subnet=192.0.2.0/24 web.service.consul', 'CLIENT-SUBNET: 192.0.2.0/24/0'],
    ['+noedns many.service.consul AAAA', /Truncated, retrying in TCP mode.*ANSWER: 40,/s],
    ['+bufsize=4096 many.service.consul SRV', /ANSWER: 40,.*\(UDP\)/s],
  ]) {
    const text = await dig(line);
    t.match(text, output, line);
    t.notMatch(text, /malformed|extra bytes|mismatch/i);
  }
});
