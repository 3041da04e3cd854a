// The entries that hold proxies' settings.
import type * as pb from '../../../../gen/praetor/mesh/v1/entries_pb.js';
import { oneOf } from '../../catalog/index.js';
import { ANY } from '../subject.js';
import {
  checkMention,
  checkPassiveHealthCheck,
  checkPort,
  checkTls,
  demand,
  demandDistinct,
  each,
  GATEWAY_MODES,
  PROTOCOLS,
} from './rules.js';

const BALANCES = ['', 'exact_balance'];
const ESCAPED_SLASH_ACTIONS = [
  'IMPLEMENTATION_SPECIFIC_DEFAULT',
  'KEEP_UNCHANGED',
  'REJECT_REQUEST',
  'UNESCAPE_AND_REDIRECT',
  'UNESCAPE_AND_FORWARD',
];
const UNDERSCORE_ACTIONS = ['ALLOW', 'REJECT_REQUEST', 'DROP_HEADER'];

export function normaliseServiceDefaults(data: pb.ServiceDefaults): void {
  const { defaults, overrides = [] } = data.upstreamConfig ?? {};
  for (const owner of [data, defaults, ...overrides]) if (owner) owner.protocol = owner.protocol.toLowerCase();
}

export function checkServiceDefaults(data: pb.ServiceDefaults): void {
  oneOf('Protocol', data.protocol, ['', ...PROTOCOLS]);
  oneOf('BalanceInboundConnections', data.balanceInboundConnections, BALANCES);
  checkProxySettings(data);
  const { defaults, overrides = [] } = data.upstreamConfig ?? {};
  demand(!defaults?.name && !defaults?.namespace, 'UpstreamConfig.Defaults has no Name and no Namespace');
  if (defaults) checkUpstream(defaults, 'UpstreamConfig.Defaults');
  each('UpstreamConfig.Overrides', overrides, (override, place) => {
    checkMention(place, override);
    demand(override.name !== ANY, `${place}.Name cannot be "*": use UpstreamConfig.Defaults`);
    checkUpstream(override, place);
  });
}

export function checkProxyDefaults(data: pb.ProxyDefaults): void {
  const protocol = data.config?.protocol ?? '';
  demand(typeof protocol === 'string', 'Config.protocol must be a string');
  oneOf('Config.protocol', String(protocol).toLowerCase(), ['', ...PROTOCOLS]);
  checkProxySettings(data);
}

export function checkMesh({ tls, http }: pb.Mesh): void {
  const { pathWithEscapedSlashesAction = '', headersWithUnderscoresAction = '' } =
    http?.incoming?.requestNormalization ?? {};
  const place = 'HTTP.Incoming.RequestNormalization';
  oneOf(`${place}.PathWithEscapedSlashesAction`, pathWithEscapedSlashesAction, ['', ...ESCAPED_SLASH_ACTIONS]);
  oneOf(`${place}.HeadersWithUnderscoresAction`, headersWithUnderscoresAction, ['', ...UNDERSCORE_ACTIONS]);
  checkTls('TLS.Incoming', tls?.incoming);
  checkTls('TLS.Outgoing', tls?.outgoing);
}

function checkProxySettings({ mode, meshGateway, expose }: pb.ServiceDefaults | pb.ProxyDefaults): void {
  oneOf('Mode', mode, ['', 'direct', 'transparent']);
  oneOf('MeshGateway.Mode', meshGateway?.mode ?? '', GATEWAY_MODES);
  each('Expose.Paths', expose?.paths ?? [], ({ path, protocol, listenerPort, localPathPort }, place) => {
    demand(path.startsWith('/'), `${place}.Path must start with "/"`);
    checkPort(`${place}.ListenerPort`, listenerPort);
    if (localPathPort) checkPort(`${place}.LocalPathPort`, localPathPort);
    oneOf(`${place}.Protocol`, protocol.toLowerCase(), ['', 'http', 'http2']);
  });
  demandDistinct('Expose.Paths: the ListenerPort', expose?.paths.map(({ listenerPort }) => String(listenerPort)) ?? []);
}

function checkUpstream(upstream: pb.UpstreamConfig, place: string): void {
  oneOf(`${place}.Protocol`, upstream.protocol, ['', ...PROTOCOLS]);
  oneOf(`${place}.MeshGateway.Mode`, upstream.meshGateway?.mode ?? '', GATEWAY_MODES);
  oneOf(`${place}.BalanceOutboundConnections`, upstream.balanceOutboundConnections, BALANCES);
  checkPassiveHealthCheck(place, upstream.passiveHealthCheck);
}
