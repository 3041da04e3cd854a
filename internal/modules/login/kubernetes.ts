import { invalid } from '../../lib/errors.js';
import { converted, lenient, shape } from '../../lib/json/shape.js';
import { type MethodKind, refused } from './kind.js';
import { certificates, fetchJson, fetchTrusting, httpUrl } from './outbound.js';

const NAME_ANNOTATION = 'consul.hashicorp.com/service-name';
const { string, boolean, map, object } = shape;

const settingsShape = object({
  Host: (value, path) =>
    httpUrl(string(value, path).replace(/^(?=.)(?!\w+:\/\/)/, 'https://'), path).replace(/\/$/, ''),
  CACert: certificates,
  ServiceAccountJWT: converted(string, (text) => text.trim()),
  MapNamespaces: boolean,
  ConsulNamespacePrefix: string,
  ConsulNamespaceOverrides: map(string),
});

const reviewShape = lenient({
  status: lenient({ authenticated: boolean, user: lenient({ username: string, uid: string }) }),
});
const accountShape = lenient({ metadata: lenient({ uid: string, annotations: map(string) }) });

/** Takes a service account's token, and has the cluster's API server review it. */
export const kubernetes: MethodKind = {
  secrets: ['ServiceAccountJWT'],
  open(config) {
    const {
      Host,
      CACert,
      ServiceAccountJWT,
      MapNamespaces,
      ConsulNamespacePrefix,
      ConsulNamespaceOverrides: overrides,
    } = settingsShape(config, 'Config');
    if (Host === '') throw invalid('Config.Host is required');
    if (!/^[\w-]+\.[\w-]+\.[\w-]*$/.test(ServiceAccountJWT)) throw invalid('Config.ServiceAccountJWT must be a JWT');
    const fetch = fetchTrusting(CACert);
    const headers = {
      authorization: `Bearer ${ServiceAccountJWT}`,
      'content-type': 'application/json',
      accept: 'application/json',
    };
    return {
      blank: { serviceaccount: { namespace: '', name: '', uid: '' } },
      async verify(token) {
        const body = JSON.stringify({ apiVersion: 'authentication.k8s.io/v1', kind: 'TokenReview', spec: { token } });
        const { status } = await fetchJson(fetch, `${Host}/apis/authentication.k8s.io/v1/tokenreviews`, reviewShape, {
          method: 'POST',
          headers,
          body,
        });
        const [, namespace, name] =
          /^system:serviceaccount:([a-z\d][a-z\d.-]*):([a-z\d][a-z\d.-]*)$/.exec(status.user.username) ?? [];
        if (!status.authenticated || !namespace || !name)
          throw refused('Kubernetes knows no service account with that token');
        const { metadata } = await fetchJson(
          fetch,
          `${Host}/api/v1/namespaces/${namespace}/serviceaccounts/${name}`,
          accountShape,
          { headers },
        );
        if (status.user.uid && metadata.uid !== status.user.uid) throw refused('the service account has been replaced');
        return {
          serviceaccount: { namespace, name: metadata.annotations[NAME_ANNOTATION] || name, uid: metadata.uid },
        };
      },
      namespaceOf({ serviceaccount }) {
        const own = String(serviceaccount?.namespace);
        if (!MapNamespaces) return undefined;
        return Object.hasOwn(overrides, own) ? overrides[own] || undefined : ConsulNamespacePrefix + own;
      },
    };
  },
};
