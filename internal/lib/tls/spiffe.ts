export interface ServiceIdentity {
  readonly trustDomain: string;
  readonly namespace: string;
  readonly datacenter: string;
  readonly service: string;
}

export function spiffeId({ trustDomain, namespace, datacenter, service }: ServiceIdentity): string {
  return `spiffe://${trustDomain}/ns/${namespace}/dc/${datacenter}/svc/${encodeURIComponent(service)}`;
}

/** Returns undefined if the URI is not that of a service. */
export function parseSpiffeId(uri: string): ServiceIdentity | undefined {
  const [, trustDomain, namespace, datacenter, name] =
    /^spiffe:\/\/([^/]+)(?:\/ap\/default)?\/ns\/([^/]+)\/dc\/([^/]+)\/svc\/([^/?#]+)$/.exec(uri) ?? [];
  try {
    return trustDomain && namespace && datacenter && name
      ? { trustDomain, namespace, datacenter, service: decodeURIComponent(name) }
      : undefined;
  } catch {
    return undefined;
  }
}

/** The first SPIFFE ID among a certificate's alternative names. Node.js quotes a name that holds a comma or a quote. */
export function spiffeIdIn(subjectAltName = ''): string {
  const [, plain, quoted] = /(?:^|, )URI:(?:(spiffe:[^,"]+)|("spiffe:[^,]+"))(?:, |$)/.exec(subjectAltName) ?? [];
  return quoted ? String(JSON.parse(quoted)) : (plain ?? '');
}
