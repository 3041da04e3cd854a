// Certificates come as secrets of their own, so that a renewal or a rotation closes no listener.
import type { TerminatingGateway_Service, TlsParameters } from '../../gen/praetor/mesh/v1/entries_pb.js';
import {
  ValidationContext_AltName_Type as AltName,
  type CommonTlsContext_ParametersSchema,
} from '../../gen/praetor/xds/v1/core_pb.js';
import { type Subject, TLS_VERSIONS } from '../modules/mesh/index.js';
import type { Build } from './build.js';
import { FROM_ADS, type Init, type Of, type Plugin, pack } from './envoy.js';

const ROOTS = { name: 'roots', sdsConfig: FROM_ADS };
/** The instance of `certificate_providers` in a gRPC library's bootstrap file. */
const PROVIDER = { instanceName: 'default' };

type Parameters = Partial<Omit<TlsParameters, '$typeName'>>;

/** Adds a service's certificate and the roots. Returns the name of the first, and throws if that is refused. */
export function addIdentity({ sources, resources }: Build, subject: Subject, dnsNames: readonly string[] = []): string {
  const leaf = sources.leaf(subject, dnsNames);
  const roots = sources.trust().roots.map(({ cert }) => cert);
  resources.add('secret', ROOTS.name, { validationContext: { trustedCa: { inlineString: roots.join('') } } });
  const tlsCertificate = { certificateChain: { inlineString: leaf.cert }, privateKey: { inlineString: leaf.key } };
  return resources.add('secret', `leaf:${subject.namespace}/${subject.name}`, { tlsCertificate });
}

/** For callers from the mesh, who must show a certificate. */
export function inboundTls({ mesh }: Build, identity: string, protocol: string): Plugin {
  const commonTlsContext = {
    ...presenting(identity, mesh?.tls?.incoming),
    alpnProtocols: alpnOf(protocol),
    validationContextSdsSecretConfig: ROOTS,
  };
  return socket('downstreamTls', { commonTlsContext, requireClientCertificate: true });
}

/** For callers from outside it. */
export function ingressTls(identity: string, protocol: string, parameters: Parameters): Plugin {
  return socket('downstreamTls', {
    commonTlsContext: { ...presenting(identity, parameters), alpnProtocols: alpnOf(protocol) },
  });
}

/** To a service of the mesh, which must have one of these SPIFFE IDs. */
export function outboundTls({ mesh, isLibrary }: Build, identity: string, sni: string, ids: readonly string[]): Plugin {
  const matchers = ids.map((exact) => ({ exact }));
  if (isLibrary) {
    const validationContext = { caCertificateProviderInstance: PROVIDER, matchSubjectAltNames: matchers };
    return socket('upstreamTls', {
      sni,
      commonTlsContext: { tlsCertificateProviderInstance: PROVIDER, validationContext },
    });
  }
  const combinedValidationContext = {
    defaultValidationContext: {
      matchTypedSubjectAltNames: matchers.map((matcher) => ({ sanType: AltName.URI, matcher })),
    },
    validationContextSdsSecretConfig: ROOTS,
  };
  // Envoy takes no longer name.
  return socket('upstreamTls', {
    sni: sni.slice(0, 255),
    commonTlsContext: { ...presenting(identity, mesh?.tls?.outgoing), combinedValidationContext },
  });
}

/** From a terminating gateway to a service outside the mesh, by files on the gateway's machine. */
export function originatedTls({ caFile, certFile, keyFile, sni }: TerminatingGateway_Service): Plugin | undefined {
  if (!caFile) return undefined;
  const commonTlsContext = {
    tlsCertificates: certFile ? [{ certificateChain: { filename: certFile }, privateKey: { filename: keyFile } }] : [],
    validationContext: {
      trustedCa: { filename: caFile },
      matchTypedSubjectAltNames: sni ? [{ sanType: AltName.DNS, matcher: { exact: sni } }] : [],
    },
  };
  return socket('upstreamTls', { sni, commonTlsContext });
}

function socket<T extends 'upstreamTls' | 'downstreamTls'>(type: T, context: Of<T>): Plugin {
  return { name: 'envoy.transport_sockets.tls', typedConfig: pack(type, context) };
}

function presenting(
  identity: string,
  { tlsMinVersion = '', tlsMaxVersion = '', cipherSuites = [] }: Parameters = {},
): {
  tlsParams: Init<typeof CommonTlsContext_ParametersSchema>;
  tlsCertificateSdsSecretConfigs: (typeof ROOTS)[];
} {
  const numberOf = (version: string): number => Math.max(0, TLS_VERSIONS.indexOf(version));
  // Envoy's default maximum version for outgoing connections is 1.2, which would be below a configured minimum of 1.3.
  const most = numberOf(tlsMaxVersion) || numberOf('TLSv1_3');
  const tlsParams = {
    tlsMinimumProtocolVersion: numberOf(tlsMinVersion),
    tlsMaximumProtocolVersion: most,
    cipherSuites: cipherSuites.map(openSslName),
  };
  return { tlsParams, tlsCertificateSdsSecretConfigs: [{ name: identity, sdsConfig: FROM_ADS }] };
}

function openSslName(suite: string): string {
  return suite
    .replace(/^TLS_(RSA_)?|WITH_|CBC_|(?<=POLY1305)_SHA256/g, '')
    .replace('AES_', 'AES')
    .replaceAll('_', '-');
}

function alpnOf(protocol: string): string[] {
  return { http: ['http/1.1'], http2: ['h2', 'http/1.1'], grpc: ['h2', 'http/1.1'] }[protocol] ?? [];
}
