import fc from 'fast-check';
import t from 'tap';
import { spiffeId } from '../../internal/lib/tls/spiffe.js';
import { ROOT } from '../support/acl.js';
import { proxyFor } from '../support/ads.js';
import { must } from '../support/discovery.js';
import { meshFor } from '../support/envoy-mesh.js';
import { allAt, named } from '../support/envoy-rules.js';
import { sized } from '../support/size.js';

/** Evaluates a part of Envoy's RBAC. It throws on one that it does not know. */
function holds(node, request) {
  const text = ({ exact, prefix, safe_regex: pattern }, value) =>
    pattern ? new RegExp(`^(?:${pattern.regex})$`).test(value) : prefix ? value.startsWith(prefix) : value === exact;
  const [[kind, argument]] = Object.entries(node);
  return {
    any: () => true,
    and_rules: () => argument.rules.every((each) => holds(each, request)),
    and_ids: () => argument.ids.every((each) => holds(each, request)),
    not_rule: () => !holds(argument, request),
    not_id: () => !holds(argument, request),
    authenticated: () => text(argument.principal_name, request.uri),
    url_path: () => text(argument.path, request.path),
    header: () =>
      argument.name in request && (argument.present_match || text(argument.string_match, request[argument.name])),
  }[kind]();
}

const admits = ({ policies = {} }, request) =>
  Object.values(policies).some(({ principals, permissions }) =>
    [principals, permissions].every((list) => list.some((each) => holds(each, request))),
  );

const MATCHES = [
  [{ PathPrefix: '/a' }, ({ path }) => path.startsWith('/a')],
  [{ PathExact: '/a/b' }, ({ path }) => path === '/a/b'],
  [
    { PathRegex: '/[ac]', Methods: ['PUT', 'POST'] },
    (request) => request.path !== '/a/b' && request[':method'] === 'PUT',
  ],
  [{ Header: [{ Name: 'x-key', Present: true }] }, (request) => 'x-key' in request],
];
const REQUESTS = ['/a', '/a/b', '/c'].flatMap((path) =>
  [{ ':method': 'GET' }, { ':method': 'PUT' }, { ':method': 'GET', 'x-key': '1' }].map((more) => ({ path, ...more })),
);
const CALLERS = ['default/a.b', 'default/axb', 'default/a.bc', 'team/a.b', 'team/c', 'third/c'];
const SOURCES = ['default/a.b', 'default/axb', 'team/a.b', 'default/*', 'team/*', '*/*'];

/** Intentions as they are documented: an exact destination first, and within that the most exact source. */
function intended({ own, wildcard }, caller, request, { allowsByDefault, seesRequests }) {
  const patterns = [caller, caller.replace(/\/.*/, '/*'), '*/*'];
  const verdict = [own, wildcard].flatMap((sources) => patterns.map((each) => sources[each])).find(Boolean);
  if (!verdict) return allowsByDefault;
  if (typeof verdict === 'string') return verdict === 'allow';
  if (!seesRequests) return false;
  const step = verdict.find(([, [, matches]]) => matches(request));
  return step ? step[0] === 'allow' : allowsByDefault;
}

const action = fc.constantFrom('allow', 'deny');
const steps = fc.array(fc.tuple(action, fc.constantFrom(...MATCHES)), { minLength: 1, maxLength: 3 });
const sources = (verdict) => fc.dictionary(fc.constantFrom(...SOURCES), verdict, { maxKeys: 4 });

function sourceOf([subject, verdict]) {
  const [Namespace, Name] = subject.split('/');
  if (typeof verdict === 'string') return { Namespace, Name, Action: verdict };
  return { Namespace, Name, Permissions: verdict.map(([Action, [HTTP]]) => ({ Action, HTTP })) };
}

for (const allowsByDefault of [true, false])
  t.test(`RBAC means what the intentions do, with default ${allowsByDefault ? 'allow' : 'deny'}`, async (t) => {
    const mesh = await meshFor(t, { isGuarded: !allowsByDefault });
    const { TrustDomain: trustDomain } = (await must(mesh.http.get('/v1/connect/ca/roots'))).json;
    await mesh.entry('service-defaults', 'web', { Protocol: 'http' });
    const protocols = ['http', 'tcp'];
    for (const protocol of protocols) await mesh.sidecar('web', { Config: { protocol } }, { ID: protocol });
    const proxies = protocols.map((id) => proxyFor(t, mesh.address, id, { token: allowsByDefault ? '' : ROOT }));
    let round = 0;
    const agrees = async (intentions) => {
      // Its policy shows that the proxies have this round's intentions. It is in the entry that is written last.
      const marker = `round-${++round}`;
      const written = {
        '*': { ...intentions.wildcard, 'default/z': 'deny' },
        web: { ...intentions.own, [`default/${marker}`]: 'allow' },
      };
      for (const [name, each] of Object.entries(written))
        await mesh.entry('service-intentions', name, { Sources: Object.entries(each).map(sourceOf) });
      for (const [position, proxy] of proxies.entries()) {
        const rules = await proxy.until(({ listener }) =>
          allAt(named(listener, 'public'), 'rules').find(({ policies }) => policies?.[`from:default/${marker}`]),
        );
        const setting = { allowsByDefault, seesRequests: protocols[position] === 'http' };
        for (const caller of CALLERS) {
          const [namespace, service] = caller.split('/');
          const uriIn = (domain) => spiffeId({ trustDomain: domain, namespace, datacenter: 'dc2', service });
          for (const request of REQUESTS) {
            if (admits(rules, { ...request, uri: uriIn('other.consul') })) return false;
            if (
              admits(rules, { ...request, uri: uriIn(trustDomain) }) !== intended(intentions, caller, request, setting)
            )
              return false;
          }
        }
      }
      return true;
    };
    const intentions = fc.record({ own: sources(fc.oneof(action, steps)), wildcard: sources(action) });
    await t.resolves(fc.assert(fc.asyncProperty(intentions, agrees), { numRuns: sized(15, 60), endOnFailure: true }));
  });
