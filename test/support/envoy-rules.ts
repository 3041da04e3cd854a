// What Envoy demands beyond its annotations, as far as we know it, over resources in their JSON form.
import { isIP } from 'node:net';

const TERMINAL = /\.(tcp_proxy|http_connection_manager|router)$/;
const CIPHER = /^(ECDHE-(ECDSA|RSA)-)?AES(128-GCM-SHA256|256-GCM-SHA384|(128|256)-SHA)$|^ECDHE-\w+-CHACHA20-POLY1305$/;
/** A connection that is sent to one of these is closed, or has had its cluster chosen by its server name. */
const NOWHERE = ['', 'unknown'];

/** Every value under this key, at any depth. */
export function allAt(tree, key) {
  if (typeof tree !== 'object' || tree === null) return [];
  return Object.entries(tree).flatMap(([name, value]) => [
    ...(name === key ? [value].flat() : []),
    ...allAt(value, key),
  ]);
}

/** The one resource whose name starts so. */
export function named(resources, start) {
  const found = Object.keys(resources).filter((name) => name.startsWith(start));
  if (found.length !== 1) throw new Error(`${found.length} of ${Object.keys(resources)} start with ${start}`);
  return resources[found[0]];
}

/** As "HOST:PORT HEALTH". */
export const endpointsIn = (assignment) =>
  allAt(assignment, 'lb_endpoints')
    .map(({ endpoint: { address }, health_status: health }) => `${addressOf(address)} ${health}`)
    .sort();

export const addressOf = ({ socket_address: socket, pipe }) => pipe?.path ?? `${socket.address}:${socket.port_value}`;

export function referencesIn({ cluster, listener, routes }) {
  const all = [cluster, listener, routes].flatMap(Object.values);
  const secrets = ['tls_certificate_sds_secret_configs', 'validation_context_sds_secret_config'];
  const clusters = [...allAt(all, 'cluster'), ...allAt(all, 'clusters').map((each) => each.name ?? each)];
  const references = {
    secret: secrets.flatMap((key) => allAt(all, key)).map(({ name }) => name),
    cluster: clusters.filter((name) => !NOWHERE.includes(name)),
    endpoints: Object.keys(cluster).filter((name) => cluster[name].type === 'EDS'),
    routes: allAt(listener, 'route_config_name'),
  };
  return Object.fromEntries(Object.entries(references).map(([kind, names]) => [kind, [...new Set(names)]]));
}

export function objections(resource) {
  const { type = 'STATIC', load_assignment: assignment, filter_chains: chains = [], address } = resource;
  const isDistinct = (values) => new Set(values).size === values.length;
  const endsOnce = (filters) => filters.findIndex(({ name }) => TERMINAL.test(name)) === filters.length - 1;
  const literal = [address, resource.endpoints, type === 'STATIC' && assignment];
  const rules = {
    'a domain is there twice': isDistinct(allAt(resource, 'domains').map((domain) => domain.toLowerCase())),
    'two chains match the same': isDistinct(chains.flatMap((chain) => chain.filter_chain_match?.server_names ?? '')),
    'a listener has no chain': !address || chains.length > 0,
    'a terminal filter is not the last': [
      ...chains.map(({ filters }) => filters),
      ...allAt(chains, 'typed_config').flatMap(({ http_filters: filters }) => (filters ? [filters] : [])),
    ].every(endsOnce),
    'server names need the TLS inspector':
      allAt(chains, 'server_names').length === 0 || /tls_inspector/.test(resource.listener_filters?.[0].name),
    'an address is not an IP address': allAt(literal, 'socket_address').every((socket) => isIP(socket.address)),
    'a logical cluster needs exactly one name': type !== 'LOGICAL_DNS' || endpointsIn(assignment).length === 1,
    'a cipher is unknown': allAt(resource, 'cipher_suites').every((name) => CIPHER.test(name)),
  };
  return Object.keys(rules).flatMap((problem) => (rules[problem] ? [] : `${resource.name}: ${problem}`));
}
