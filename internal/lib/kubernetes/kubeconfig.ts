// Finds a cluster and its credentials. It is the only file that loads the Kubernetes client library.
import { existsSync, readFileSync } from 'node:fs';
import { Agent, type RequestOptions } from 'node:https';
import { homedir } from 'node:os';
import { delimiter, dirname, join, resolve } from 'node:path';
import type { KubeConfig } from '@kubernetes/client-node';
import { invalid, messageOf, PraetorError, quote, systemCodeOf } from '../errors.js';
import { lenient, shape } from '../json/shape.js';

const POD_TOKEN = '/var/run/secrets/kubernetes.io/serviceaccount/token';

const usersShape = lenient({
  users: shape.list(lenient({ name: shape.string, user: lenient({ tokenFile: shape.string }) })),
});

export interface ClusterChoice {
  /** A kubeconfig file. */
  readonly path?: string | undefined;
  readonly context?: string | undefined;
  /** Inside a pod, its service account wins over the default files. For kubectl it is the other way round. */
  readonly prefersPod?: boolean;
}

export interface ClusterAccess {
  /** The API server's URL, with no slash at its end. */
  readonly server: string;
  /** That of the context, or of the pod. */
  readonly namespace: string;
  /** Call it for each request, since tokens and certificates are renewed. */
  requestOptions(): Promise<RequestOptions>;
}

export async function findCluster({ path, context, prefersPod }: ClusterChoice): Promise<ClusterAccess> {
  const library = await import('@kubernetes/client-node').catch((cause: unknown) => {
    if (!systemCodeOf(cause)?.endsWith('MODULE_NOT_FOUND')) throw cause;
    const message = 'it needs the package @kubernetes/client-node: install Praetor with its optional dependencies';
    throw new PraetorError('failed_precondition', message, { cause });
  });
  const config = new library.KubeConfig();
  const isInPod = Boolean(process.env.KUBERNETES_SERVICE_HOST) && existsSync(POD_TOKEN);
  const defaults = (process.env.KUBECONFIG || join(homedir(), '.kube', 'config')).split(delimiter).filter(existsSync);
  const paths = path ? [path] : isInPod && prefersPod ? [] : defaults;
  // The library's own search merges files by other rules than kubectl's, and falls back to localhost:8080.
  for (const each of paths) mergeInto(config, await load(new library.KubeConfig(), each));
  if (paths.length === 0 && isInPod) config.loadFromCluster();
  if (paths.length === 0 && !isInPod)
    throw invalid(
      'no Kubernetes cluster was found: this is no pod, and neither KUBECONFIG nor ~/.kube/config names a file',
    );
  if (context) config.setCurrentContext(context);
  const cluster = config.getCurrentCluster();
  if (!cluster) throw invalid(`the kubeconfig has no cluster for the context ${quote(config.currentContext ?? '')}`);
  // The library makes a new agent, and so a new connection, for each request.
  const pool = cluster.proxyUrl || cluster.server.startsWith('http:') ? undefined : new Agent({ keepAlive: true });
  return {
    server: cluster.server.replace(/\/$/, ''),
    namespace: config.getContextObject(config.currentContext)?.namespace?.trim() || 'default',
    async requestOptions() {
      const options: RequestOptions = {};
      await config.applyToHTTPSOptions(options);
      return { ...options, agent: pool ?? options.agent };
    },
  };
}

async function load(config: KubeConfig, path: string): Promise<KubeConfig> {
  const { parse } = await import('yaml');
  try {
    const document = parse(readFileSync(path, 'utf8'));
    if (document) config.loadFromFile(path);
    // The library does not read the key tokenFile.
    const { users } = usersShape(document, 'kubeconfig');
    config.users = config.users.map((user) => {
      const file = users.find(({ name }) => name === user.name)?.user.tokenFile;
      if (!file || user.token) return user;
      return { ...user, authProvider: { name: 'tokenFile', config: { tokenFile: resolve(dirname(path), file) } } };
    });
    return config;
  } catch (error) {
    // A parser's further lines quote the file, which holds credentials.
    throw invalid(`the kubeconfig ${path} cannot be read: ${messageOf(error).split('\n')[0]}`);
  }
}

/** The first file that has an entry of some name, or a current context, wins. */
function mergeInto(config: KubeConfig, { clusters, users, contexts, currentContext }: KubeConfig): void {
  config.loadFromOptions({
    clusters: [...config.clusters, ...clusters],
    users: [...config.users, ...users],
    contexts: [...config.contexts, ...contexts],
    currentContext: config.currentContext || currentContext,
  });
}
