// Stand-ins for the APIs that cloud auto-join calls, under their real names. Each list has two pages. The test must
// have imported isolated.js.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { scratchDirectory } from './server.js';

const METADATA = '169.254.169.254';
const NAMES = [
  'ec2.eu-west-1.amazonaws.com',
  'ecs.eu-west-1.amazonaws.com',
  'compute.googleapis.com',
  'oauth2.googleapis.com',
  'www.googleapis.com',
  'management.azure.com',
  'login.microsoftonline.com',
];
/** The machine to find, and one that is not to be found. */
export const [WANTED, OTHER] = ['127.0.0.2', '127.0.0.3'];

export async function cloudsFor(t) {
  if (!process.env.PRAETOR_TEST_IS_ISOLATED) throw new Error('this needs namespaces of its own');
  const [key, cert, hosts] = ['key', 'cert', 'hosts'].map((name) => join(scratchDirectory(), name));
  const names = `subjectAltName=${NAMES.map((name) => `DNS:${name}`)}`;
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=cloud -addext'.split(' ');
  execFileSync('openssl', [...request, names, '-keyout', key, '-out', cert], { stdio: 'ignore' });
  writeFileSync(
    hosts,
    `127.0.0.1 localhost ${NAMES.join(' ')}\n${METADATA} metadata.google.internal metadata.google.internal.\n`,
  );
  execFileSync('mount', ['--bind', hosts, '/etc/hosts']);
  execFileSync('ip', ['address', 'add', METADATA, 'dev', 'lo']);

  const serve = async (incoming, response) => {
    const { headers, method } = incoming;
    const url = new URL(incoming.url, `http://${headers.host}`);
    const call = { url, headers, method, body: await text(incoming) };
    const answerer = [metadata, aws, google, azure].find(({ hosts }) => hosts.test(url.hostname));
    const [status, body] = answerer.answer(call) ?? [404, `no ${url.pathname}`];
    const type = typeof body === 'string' ? 'text/plain' : 'application/json';
    response.writeHead(status, { 'Content-Type': type, 'Metadata-Flavor': 'Google' });
    response.end(typeof body === 'string' ? body : JSON.stringify(body));
  };
  const servers = [
    createServer(serve).listen(80, METADATA),
    createSecureServer({ key: readFileSync(key), cert: readFileSync(cert) }, serve).listen(443, '127.0.0.1'),
  ];
  await Promise.all(servers.map((server) => once(server, 'listening')));
  t.teardown(() => {
    for (const server of servers) server.close().closeAllConnections();
  });
  return { NODE_EXTRA_CA_CERTS: cert };
}

const later = () => new Date(Date.now() + 86_400_000);
const accessToken = (access_token) => [
  200,
  { access_token, token_type: 'Bearer', expires_in: 3600, expires_on: String(Math.floor(+later() / 1000)) },
];

const metadata = {
  hosts: /^169|^metadata/,
  answer({ url: { pathname }, headers }) {
    if (pathname.startsWith('/latest/meta-data') && headers['x-aws-ec2-metadata-token'] !== 'imds') return [401, ''];
    const role = { AccessKeyId: 'ROLE', SecretAccessKey: 's', Token: 't', Expiration: later().toISOString() };
    return {
      '/latest/api/token': [200, 'imds'],
      '/latest/meta-data/placement/region': [200, 'eu-west-1'],
      '/latest/meta-data/iam/security-credentials/': [200, 'role'],
      '/latest/meta-data/iam/security-credentials/role': [200, role],
      '/task-metadata/task': [200, { TaskARN: 'arn:aws:ecs:eu-west-1:1:task/c/t' }],
      '/computeMetadata/v1/instance': [200, ''],
      '/computeMetadata/v1/project/project-id': [200, 'shop'],
      '/computeMetadata/v1/instance/service-accounts/default/token': accessToken('google'),
      '/metadata/identity/oauth2/token': accessToken('azure'),
    }[pathname];
  },
};

const aws = {
  hosts: /amazonaws/,
  answer({ headers, body }) {
    if (!/Credential=(ROLE|KEY)\/\d+\/eu-west-1\//.test(headers.authorization))
      return [
        401,
        '<Response><Errors><Error><Code>AuthFailure</Code><Message>unknown key</Message></Error></Errors></Response>',
      ];
    return headers['x-amz-target']
      ? ecs(headers['x-amz-target'].split('.')[1], JSON.parse(body))
      : ec2(new URLSearchParams(body));
  },
};

function ec2(form) {
  const filters = [1, 2].map((n) => `${form.get(`Filter.${n}.Name`)}=${form.get(`Filter.${n}.Value.1`)}`).join();
  const instance = `<privateIpAddress>${WANTED}</privateIpAddress><ipAddress>${OTHER}</ipAddress>`;
  const found =
    filters === 'tag:role=consul server,instance-state-name=running'
      ? `<item><instancesSet><item>${instance}</item></instancesSet></item>`
      : '';
  const page = form.has('NextToken')
    ? `<reservationSet>${found}</reservationSet>`
    : '<reservationSet/><nextToken>2</nextToken>';
  return [200, `<DescribeInstancesResponse>${page}</DescribeInstancesResponse>`];
}

function ecs(action, { nextToken, cluster, tasks }) {
  const task = (address) => ({
    tags: [{ key: 'role', value: address === WANTED ? 'server' : 'web' }],
    attachments: [
      {
        details: [
          { name: 'subnetId', value: 's' },
          { name: 'privateIPv4Address', value: address },
        ],
      },
    ],
  });
  if (action === 'DescribeTasks') return [200, { tasks: tasks.map(task) }];
  if (action === 'ListClusters')
    return [200, nextToken ? { clusterArns: ['full'] } : { clusterArns: ['empty'], nextToken: '2' }];
  if (cluster === 'empty') return [200, { taskArns: [] }];
  return [200, nextToken ? { taskArns: [WANTED] } : { taskArns: [OTHER], nextToken: '2' }];
}

const google = {
  hosts: /googleapis/,
  answer({ url, headers }) {
    if (url.pathname.endsWith('/token')) return accessToken('google');
    if (headers.authorization !== 'Bearer google') return [401, {}];
    if (url.pathname !== '/compute/v1/projects/shop/aggregated/instances') return undefined;
    const instance = (networkIP, tag, status = 'RUNNING') => ({
      status,
      tags: { items: [tag] },
      networkInterfaces: [{ networkIP }],
    });
    const first = { 'zones/us-east1-b': { instances: [instance(OTHER, 'server')] }, 'zones/empty': { warning: {} } };
    const second = {
      'zones/europe-west1-b': {
        instances: [instance(OTHER, 'web'), instance(OTHER, 'server', 'TERMINATED'), instance(WANTED, 'server')],
      },
    };
    return [200, url.searchParams.has('pageToken') ? { items: second } : { items: first, nextPageToken: '2' }];
  },
};

const azure = {
  hosts: /azure|microsoft/,
  answer({ url, headers, body }) {
    if (url.pathname === '/tenant/oauth2/v2.0/token')
      return new URLSearchParams(body).get('client_secret') === 'c2VjcmV0='
        ? accessToken('azure')
        : [401, { error: 'invalid_client' }];
    if (headers.authorization !== 'Bearer azure') return [401, {}];
    const isScaleSet =
      url.pathname ===
      '/subscriptions/sub/resourceGroups/rg/providers/Microsoft.Compute/virtualMachineScaleSets/servers/networkInterfaces';
    if (!isScaleSet && url.pathname !== '/subscriptions/sub/providers/Microsoft.Network/networkInterfaces')
      return [404, { error: { message: 'no such subscription' } }];
    const card = (privateIPAddress, role) => ({
      tags: { role },
      properties: { ipConfigurations: [{ properties: { privateIPAddress } }] },
    });
    if (url.searchParams.has('$skiptoken')) return [200, { value: [card(WANTED, isScaleSet ? undefined : 'server')] }];
    return [
      200,
      {
        value: isScaleSet ? [] : [card(OTHER, 'web')],
        nextLink: `https://${url.host}${url.pathname}${url.search}&$skiptoken=2`,
      },
    ];
  },
};
