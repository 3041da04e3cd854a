import { Agent } from 'node:https';
import { messageOf } from '../errors.js';
import { requestExternal } from '../http/external-request.js';
import { proxyFor } from '../http/proxy-environment.js';
import { parseJson } from '../json/exact.js';
import { lenient, shape } from '../json/shape.js';
import type { Query } from './query.js';

/** The most tasks that one call of DescribeTasks takes. */
const TASKS_AT_ONCE = 100;
const METADATA_MS = 2000;

type Settings = Awaited<ReturnType<typeof settingsOf>>;

export async function discoverOnAws(query: Query<'aws'>, signal: AbortSignal): Promise<string[]> {
  const settings = await settingsOf(query, signal);
  return await (query.service === 'ecs' ? findTasks : findInstances)(query, settings, signal);
}

/** Without keys in the query, the SDK looks in the environment, the shared files, and the task's or instance's role. */
async function settingsOf(query: Query<'aws'>, signal: AbortSignal) {
  const { access_key_id: accessKeyId, secret_access_key: secretAccessKey, session_token: sessionToken } = query;
  const { AWS_REGION, AWS_DEFAULT_REGION } = process.env;
  const region = query.region || AWS_REGION || AWS_DEFAULT_REGION || (await ownRegion(signal));
  return {
    region,
    endpoint: query.endpoint || undefined,
    credentials: accessKeyId && secretAccessKey ? { accessKeyId, secretAccessKey, sessionToken } : undefined,
    requestHandler: {
      httpsAgent: await proxyAgent(query.endpoint || `https://${query.service ?? 'ec2'}.${region}.amazonaws.com`),
    },
  };
}

async function findInstances(query: Query<'aws'>, settings: Settings, abortSignal: AbortSignal): Promise<string[]> {
  const { EC2Client, paginateDescribeInstances } = await import('@aws-sdk/client-ec2');
  const client = new EC2Client(settings);
  const Filters = [
    { Name: `tag:${query.tag_key}`, Values: [query.tag_value ?? ''] },
    { Name: 'instance-state-name', Values: ['running'] },
  ];
  const found: (string | undefined)[] = [];
  try {
    for await (const { Reservations = [] } of paginateDescribeInstances(
      { client, pageSize: 1000 },
      { Filters },
      { abortSignal },
    ))
      for (const instance of Reservations.flatMap(({ Instances = [] }) => Instances)) {
        const ipv6 = instance.NetworkInterfaces?.flatMap(({ Ipv6Addresses = [] }) => Ipv6Addresses) ?? [];
        if (query.addr_type === 'public_v6') found.push(...ipv6.map(({ Ipv6Address }) => Ipv6Address));
        else found.push(query.addr_type === 'public_v4' ? instance.PublicIpAddress : instance.PrivateIpAddress);
      }
  } finally {
    client.destroy();
  }
  return found.filter((address) => address !== undefined);
}

async function findTasks(query: Query<'aws'>, settings: Settings, abortSignal: AbortSignal): Promise<string[]> {
  const { ECS, paginateListClusters, paginateListTasks } = await import('@aws-sdk/client-ecs');
  const [client, options] = [new ECS(settings), { abortSignal }];
  const clusters = query.ecs_cluster ? [query.ecs_cluster] : [];
  const found: string[] = [];
  try {
    if (clusters.length === 0)
      for await (const { clusterArns = [] } of paginateListClusters({ client }, {}, options))
        clusters.push(...clusterArns);
    for (const cluster of clusters) {
      const wanted = { cluster, family: query.ecs_family || undefined, desiredStatus: 'RUNNING' } as const;
      for await (const { taskArns = [] } of paginateListTasks({ client, pageSize: TASKS_AT_ONCE }, wanted, options)) {
        if (taskArns.length === 0) continue;
        const { tasks = [] } = await client.describeTasks({ cluster, tasks: taskArns, include: ['TAGS'] }, options);
        const details = tasks
          .filter(({ tags = [] }) => tags.some(({ key, value }) => key === query.tag_key && value === query.tag_value))
          .flatMap(({ attachments = [] }) => attachments.flatMap(({ details = [] }) => details));
        found.push(...details.flatMap(({ name, value }) => (name === 'privateIPv4Address' && value ? value : [])));
      }
    }
  } finally {
    client.destroy();
  }
  return found;
}

/** The region of the ECS task, or else of the EC2 instance, that this runs on. */
async function ownRegion(lifetime: AbortSignal): Promise<string> {
  const { ECS_CONTAINER_METADATA_URI_V4: ofTask, AWS_EC2_METADATA_SERVICE_ENDPOINT: endpoint } = process.env;
  const ask = async (url: string, method = 'GET', headers = {}): Promise<string> => {
    const signal = AbortSignal.any([lifetime, AbortSignal.timeout(METADATA_MS)]);
    const request = { method, headers, signal, tls: {}, silenceMs: METADATA_MS, isDirect: true };
    const { status, body } = await requestExternal(new URL(url), request);
    if (status !== 200) throw new Error(`it answered ${status}`);
    return body;
  };
  try {
    if (ofTask) {
      const { TaskARN } = lenient({ TaskARN: shape.string })(parseJson(await ask(`${ofTask}/task`), 'task'), 'task');
      return TaskARN.split(':')[3] ?? '';
    }
    const base = `${(endpoint || 'http://169.254.169.254').replace(/\/$/, '')}/latest`;
    // An instance that allows the first version of the protocol may not answer this from a container.
    const token = await ask(`${base}/api/token`, 'PUT', { 'X-aws-ec2-metadata-token-ttl-seconds': '60' }).catch(
      () => '',
    );
    return await ask(`${base}/meta-data/placement/region`, 'GET', token ? { 'X-aws-ec2-metadata-token': token } : {});
  } catch (cause) {
    throw new Error(`give region=, since the metadata service did not tell it: ${messageOf(cause)}`, { cause });
  }
}

/** Unlike the other clouds' SDKs, this one does not read HTTPS_PROXY. */
async function proxyAgent(endpoint: string): Promise<Agent> {
  const proxy = proxyFor(new URL(endpoint));
  if (!proxy) return new Agent();
  const { HttpsProxyAgent } = await import('https-proxy-agent');
  const headers = proxy.authorization ? { 'Proxy-Authorization': proxy.authorization } : {};
  return new HttpsProxyAgent(proxy.origin, { headers });
}
