// The entries of gateways.
import type * as pb from '../../../../gen/praetor/mesh/v1/entries_pb.js';
import { orInvalid, quote } from '../../../lib/errors.js';
import { isDnsName } from '../../../lib/net/address.js';
import { checkLeafNames } from '../../ca/index.js';
import { oneOf } from '../../catalog/index.js';
import { certifiedNames } from '../ingress-names.js';
import type { MeshSettings } from '../settings.js';
import { ANY, subjectKey } from '../subject.js';
import * as rules from './rules.js';

const { demand, demandDistinct, each } = rules;

export function normaliseIngress({ listeners }: pb.IngressGateway): void {
  for (const listener of listeners) listener.protocol = listener.protocol.toLowerCase() || 'tcp';
}

export function checkIngress(entry: pb.IngressGateway, namespace: string, settings: MeshSettings): void {
  const { tls, listeners, defaults } = entry;
  rules.checkTls('TLS', tls);
  rules.checkPassiveHealthCheck('Defaults', defaults?.passiveHealthCheck);
  demandDistinct(
    'the port',
    listeners.map(({ port }) => String(port)),
  );
  each('Listeners', listeners, ({ port, protocol, services, tls: ownTls }, place) => {
    rules.checkPort(`${place}.Port`, port);
    oneOf(`${place}.Protocol`, protocol, rules.PROTOCOLS);
    rules.checkTls(`${place}.TLS`, ownTls);
    demand(services.length > 0, `${place} needs Services`);
    demand(protocol !== 'tcp' || services.length === 1, `${place} is for TCP, and so for one service`);
    checkDistinct(services, namespace);
    demandDistinct(
      'the host',
      services.flatMap(({ hosts }) => hosts.map((host) => host.toLowerCase())),
    );
    each(`${place}.Services`, services, (service, at) => {
      const { name, hosts, requestHeaders, responseHeaders } = service;
      rules.checkMention(at, service);
      rules.checkHeaderChanges(at, service);
      rules.checkPassiveHealthCheck(at, service.passiveHealthCheck);
      const needsRequests = name === ANY || hosts.length > 0 || requestHeaders || responseHeaders;
      demand(protocol !== 'tcp' || !needsRequests, `${at}: a listener for TCP has no wildcard, Hosts or headers`);
      demand(name !== ANY || hosts.length === 0, `${at}: a wildcard has no Hosts`);
      for (const host of hosts) checkHost(at, host, Boolean(tls?.enabled || ownTls?.enabled));
    });
  });
  // A secondary datacenter's domains may be others, and it must take what the primary has.
  if (settings.isPrimary) checkCertifiable(entry, namespace, settings);
}

export function checkTerminating({ services }: pb.TerminatingGateway, namespace: string): void {
  checkDistinct(services, namespace);
  each('Services', services, (service, place) => {
    const { caFile, certFile, keyFile, sni } = service;
    rules.checkMention(place, service);
    demand(
      !(certFile || keyFile) || (caFile && certFile && keyFile),
      `${place}: a CertFile and a KeyFile go together, and need a CAFile`,
    );
    demand(!sni || isDnsName(sni), `${place}.SNI must be a DNS name`);
  });
}

function checkCertifiable(entry: pb.IngressGateway, own: string, settings: MeshSettings): void {
  const services = entry.listeners
    .flatMap((listener) => listener.services)
    .map(({ namespace, hosts }) => ({ namespace: namespace || own, hosts }));
  orInvalid("with TLS, all Hosts and the wildcards of DNS go into the gateway's certificate", () =>
    checkLeafNames(certifiedNames(entry, services, settings), settings.domains[0]),
  );
}

function checkDistinct(services: readonly { name: string; namespace: string }[], own: string): void {
  demandDistinct(
    'the service',
    services.map(({ name, namespace }) => subjectKey({ name, namespace: namespace || own })),
  );
}

function checkHost(place: string, host: string, hasTls: boolean): void {
  if (host === ANY) demand(!hasTls, `${place}: no certificate can be for the host "*"`);
  else
    demand(
      isDnsName(host.replace(/:\d{1,5}$/, '')),
      `${place}: the host ${quote(host)} must be a DNS name, with a wildcard only as its first label`,
    );
}
