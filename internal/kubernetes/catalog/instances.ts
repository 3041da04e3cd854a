// Which instances a Kubernetes Service has in the catalog.
import { quote } from '../../lib/errors.js';
import { CONSUL_GROUP } from '../context.js';
import { type EndpointSlice, NODE_ADDRESS_TYPES, type Node, type Service, type ToPraetorSettings } from './objects.js';

export const ANNOTATION = `${CONSUL_GROUP}/service-`;

/** The catalog takes 64. The rest is kept for the keys that the sync adds. */
const MOST_META = 60;

type Port = { readonly name: string; readonly port: number };

/** An address at which a Service can be reached. */
interface Place {
  readonly address: string;
  readonly ports: readonly Port[];
  readonly isReady: boolean;
  readonly meta?: Readonly<Record<string, string>>;
}

export interface Instance {
  readonly name: string;
  readonly address: string;
  readonly port: number;
  readonly tags: string[];
  readonly meta: Record<string, string>;
  readonly isReady: boolean;
}

export interface Sources {
  readonly service: Service;
  readonly slices: readonly EndpointSlice[];
  nodeNamed(name: string): Node | undefined;
  /** A faulty annotation is reported and left out, so that the instances' health is still kept up to date. */
  warn(fault: string): void;
}

export function instancesOf(sources: Sources, settings: ToPraetorSettings): Instance[] {
  if (!isSynced(sources, settings)) return [];
  const { name, namespace, annotations } = sources.service.metadata;
  const annotation = (key: string): string => annotations[ANNOTATION + key]?.trim() ?? '';
  const suffix = settings.addsNamespaceSuffix ? `-${namespace}` : '';
  // A comma after a backslash is part of a tag.
  const ownTags = annotation('tags')
    .split(/(?<!\\),/)
    .map((tag) => tag.replaceAll('\\,', ',').trim());
  const tags = [...new Set([settings.tag, ...ownTags.filter(Boolean)])];
  const ownMeta = metaOf(sources);
  const portOf = portChooser(sources, annotation('port'));
  return placesOf(sources, settings).map(({ address, ports, isReady, meta }) => ({
    name: annotation('name') || settings.prefix + name + suffix,
    address,
    port: portOf(ports),
    tags,
    meta: {
      ...Object.fromEntries(
        [...ownMeta, ...ports.map((each) => [`port-${each.name}`, String(each.port)])].slice(0, MOST_META),
      ),
      ...meta,
      'external-source': 'kubernetes',
      'external-k8s-ns': namespace,
    },
    isReady,
  }));
}

function isSynced({ service: { metadata, spec }, warn }: Sources, settings: ToPraetorSettings): boolean {
  const lists = (names: readonly string[]): boolean => names.includes('*') || names.includes(metadata.namespace);
  // The Services that are made from Praetor's are of this type, so nothing comes back.
  if (spec.type === 'ExternalName' || !lists(settings.allowedNamespaces) || lists(settings.deniedNamespaces))
    return false;
  const given = metadata.annotations[`${ANNOTATION}sync`];
  if (given === undefined) return settings.syncsByDefault;
  if (/^(1|t|true)$/i.test(given)) return true;
  if (!/^(0|f|false)$/i.test(given)) warn(`${ANNOTATION}sync is ${quote(given)}, which counts as "false"`);
  return false;
}

function metaOf({ service, warn }: Sources): [string, string][] {
  const prefix = `${ANNOTATION}meta-`;
  const pairs = Object.entries(service.metadata.annotations).flatMap(([name, value]): [string, string][] => {
    if (!name.startsWith(prefix)) return [];
    const key = name.slice(prefix.length);
    if (/^(?!consul-)[\w-]+$/.test(key) && Buffer.byteLength(value) <= 512) return [[key, value]];
    warn(`${name} is left out: a key has only letters, digits, "-" and "_", and a value at most 512 bytes`);
    return [];
  });
  if (pairs.length + service.spec.ports.length > MOST_META)
    warn(`only ${MOST_META} of its meta annotations and ports fit`);
  return pairs;
}

/** `wanted` is a port's name or a number. Without it, the Service's first port is used. */
function portChooser({ service, warn }: Sources, wanted: string): (ports: readonly Port[]) => number {
  if (/^\d{1,5}$/.test(wanted) && Number(wanted) < 65_536) return () => Number(wanted);
  const named = service.spec.ports.find(({ name }) => name === wanted);
  if (wanted && !named) warn(`${ANNOTATION}port is ${quote(wanted)}, and it has no such port: the first is used`);
  const chosen = named ?? service.spec.ports[0];
  return (ports) => (ports.find(({ name }) => name === chosen?.name) ?? ports[0])?.port ?? 0;
}

function placesOf({ service: { spec, status }, slices, nodeNamed }: Sources, settings: ToPraetorSettings): Place[] {
  // As for kube-proxy, an endpoint whose readiness is unknown is ready.
  const endpoints = slices.flatMap(({ ports, endpoints }) =>
    endpoints.map((endpoint) => ({ ...endpoint, ports, isReady: endpoint.conditions.ready ?? true })),
  );
  const inFront = (address: string): Place => ({
    address,
    ports: spec.ports,
    isReady: endpoints.some(({ isReady }) => isReady),
  });
  if (spec.externalIPs.length > 0) return spec.externalIPs.map(inFront);
  if (spec.type === 'LoadBalancer')
    return status.loadBalancer.ingress
      .map(({ ip, hostname }) => ip || hostname)
      .filter(Boolean)
      .map(inFront);
  if (spec.type === 'NodePort') {
    const ports = spec.ports.map(({ name, nodePort }) => ({ name, port: nodePort }));
    return endpoints.flatMap(({ nodeName, isReady }) => {
      const known = nodeNamed(nodeName)?.status.addresses ?? [];
      const [found] = NODE_ADDRESS_TYPES[settings.nodePorts].flatMap((wanted) =>
        known.filter(({ type }) => type === wanted),
      );
      return found ? [{ address: found.address, ports, isReady, meta: { 'external-k8s-node-name': nodeName } }] : [];
    });
  }
  if (!settings.syncsClusterIps) return [];
  return endpoints.flatMap(({ addresses: [address], ports, isReady, nodeName, targetRef }) => {
    const meta = {
      ...(nodeName && { 'external-k8s-node-name': nodeName }),
      ...(targetRef.name && { 'external-k8s-ref-name': targetRef.name }),
    };
    return address ? [{ address, ports, isReady, meta }] : [];
  });
}
