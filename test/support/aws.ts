// Stand-ins on loopback for task metadata (version 4), ECS and Secrets Manager. They keep the limits that AWS documents.
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { listening } from './discovery.js';
import { scratchDirectory } from './server.js';

const ACCOUNT = 'us-east-1:000000000000';
const KEY_ID = 'AKIDSTANDIN';
const CLUSTER = `arn:aws:ecs:${ACCOUNT}:cluster/shop`;
export const MESH = { 'consul.hashicorp.com/mesh': 'true' };
export const secretArn = (name) => `arn:aws:secretsmanager:${ACCOUNT}:secret:${name}-AbCdEf`;

const refusal = (type, message, status = 400) => Object.assign(new Error(message), { type, status });

export async function awsFor(t) {
  const aws = {
    tasks: [],
    /** By FAMILY:REVISION. */
    definitions: new Map(),
    /** Values, by name. */
    secrets: new Map(),
    /** What the metadata endpoint says of the task that the commands run in. */
    task: {
      Cluster: CLUSTER,
      TaskARN: `arn:aws:ecs:${ACCOUNT}:task/shop/0a1b2c`,
      Family: 'storefront',
      Revision: '3',
      Containers: [],
    },
    /** Each has its operation, its input, and the type of its error if it had one. Metadata's operation is "Metadata". */
    calls: [],
    /** Is asked before each call, and may name an error to answer with, or "Reset" to hang up. */
    fault: (_operation, _input) => undefined,
    count: (operation) => aws.calls.filter((call) => call.operation === operation).length,
    container: (name) => aws.task.Containers.find(({ Name }) => Name === name),
    addTask(family, tags = MESH) {
      const task = {
        taskArn: `arn:aws:ecs:${ACCOUNT}:task/shop/${aws.tasks.length.toString(16).padStart(32, '0')}`,
        taskDefinitionArn: `arn:aws:ecs:${ACCOUNT}:task-definition/${family}:3`,
        desiredStatus: 'RUNNING',
        lastStatus: 'RUNNING',
        tags: Object.entries(tags).map(([key, value]) => ({ key, value })),
      };
      aws.tasks.push(task);
      return task;
    },
    /** What ECS puts in a container's environment for a `valueFrom`. */
    inject(valueFrom) {
      const parts = valueFrom.split(':');
      const value = aws.secrets.get(secretNamed(aws, parts.slice(0, 7).join(':')));
      return parts[7] ? JSON.parse(value)[parts[7]] : value;
    },
  };
  const url = `http://127.0.0.1:${await listening(
    t,
    createServer((request, response) => answer(aws, request, response)),
  )}`;
  const nothing = join(scratchDirectory(), 'absent');
  const inherited = Object.keys(process.env).filter((name) => /^(AWS|ECS)_/.test(name));
  /** The environment of a container. It leaves the SDK no way off this machine. */
  const envOf = (container) => ({
    ...Object.fromEntries(inherited.map((name) => [name, undefined])),
    AWS_ENDPOINT_URL: url,
    ECS_CONTAINER_METADATA_URI_V4: `${url}/v4/${container}`,
    AWS_ACCESS_KEY_ID: KEY_ID,
    AWS_SECRET_ACCESS_KEY: 'not-a-real-key',
    AWS_EC2_METADATA_DISABLED: 'true',
    AWS_CONFIG_FILE: nothing,
    AWS_SHARED_CREDENTIALS_FILE: nothing,
    // For a test that has no agent: nothing is left to find one at the default address.
    CONSUL_HTTP_ADDR: `unix://${nothing}`,
  });
  return Object.assign(aws, { envOf });
}

async function answer(aws, request, response) {
  const [service, operation = 'Metadata'] = request.headers['x-amz-target']?.split('.') ?? [];
  const call = { operation, input: undefined, error: undefined };
  const send = (status, body) => {
    aws.calls.push(call);
    response.writeHead(status, { 'Content-Type': service ? 'application/x-amz-json-1.1' : 'application/json' });
    response.end(JSON.stringify(body));
  };
  try {
    call.input = JSON.parse((await text(request)) || '{}');
    const fault = aws.fault(operation, call.input);
    if (fault === 'Reset') {
      aws.calls.push({ ...call, error: fault });
      return request.socket.destroy();
    }
    if (fault) throw refusal(fault, `${operation} was refused`, fault === 'ServerException' ? 500 : 400);
    if (!service) return send(200, metadata(aws, request.url));
    if (!new RegExp(`Credential=${KEY_ID}/\\d+/us-east-1/`).test(request.headers.authorization))
      throw refusal('UnrecognizedClientException', 'it is not signed for this account and region');
    if (request.headers['content-type'] !== 'application/x-amz-json-1.1' || !SERVICES[service]?.[operation])
      throw refusal('UnknownOperationException', operation);
    send(200, SERVICES[service][operation](aws, call.input));
  } catch ({ type = 'ServerException', message, status = 500 }) {
    call.error = type;
    send(status, { __type: type, message });
  }
}

function metadata(aws, path) {
  const [, name, ofTask] = /^\/v4\/([^/]+)(\/task)?$/.exec(path) ?? [];
  const found = ofTask ? aws.task : aws.container(name);
  if (!found) throw refusal('NotFound', path, 404);
  return found;
}

function checkCluster(cluster) {
  if (![CLUSTER, 'shop'].includes(cluster)) throw refusal('ClusterNotFoundException', 'there is no such cluster');
}

function secretNamed(aws, id) {
  const name = [...aws.secrets.keys()].find((each) => id === each || id === secretArn(each));
  if (name === undefined) throw refusal('ResourceNotFoundException', 'there is no such secret');
  return name;
}

function store(aws, Name, { SecretString, ClientRequestToken }) {
  if (!SecretString || !ClientRequestToken) throw refusal('InvalidParameterException', 'a value and a request token');
  aws.secrets.set(Name, SecretString);
  return { ARN: secretArn(Name), Name, VersionId: ClientRequestToken };
}

const SERVICES = {
  AmazonEC2ContainerServiceV20141113: {
    ListTasks(aws, { cluster, desiredStatus = 'RUNNING', maxResults = 100, nextToken }) {
      checkCluster(cluster);
      if (maxResults < 1 || maxResults > 100) throw refusal('InvalidParameterException', 'maxResults is 1 to 100');
      const [status, start] = nextToken ? JSON.parse(atob(nextToken)) : [desiredStatus, 0];
      if (status !== desiredStatus) throw refusal('InvalidParameterException', 'nextToken is of another list');
      const arns = aws.tasks.filter((task) => task.desiredStatus === desiredStatus).map(({ taskArn }) => taskArn);
      const end = start + maxResults;
      return {
        taskArns: arns.slice(start, end),
        nextToken: end < arns.length ? btoa(JSON.stringify([status, end])) : undefined,
      };
    },
    DescribeTasks(aws, { cluster, tasks: arns = [], include = [] }) {
      checkCluster(cluster);
      if (arns.length < 1 || arns.length > 100) throw refusal('InvalidParameterException', 'it takes 1 to 100 tasks');
      const found = aws.tasks.filter(({ taskArn, failure }) => arns.includes(taskArn) && !failure);
      const reasonFor = (arn) => aws.tasks.find(({ taskArn }) => taskArn === arn)?.failure ?? 'MISSING';
      return {
        tasks: found.map(({ tags, ...task }) => ({ ...task, tags: include.includes('TAGS') ? tags : undefined })),
        failures: arns
          .filter((arn) => !found.some(({ taskArn }) => taskArn === arn))
          .map((arn) => ({ arn, reason: reasonFor(arn) })),
      };
    },
    DescribeTaskDefinition(aws, { taskDefinition }) {
      if (!aws.definitions.has(taskDefinition)) throw refusal('ClientException', 'there is no such definition');
      return { taskDefinition: aws.definitions.get(taskDefinition) };
    },
  },
  secretsmanager: {
    GetSecretValue(aws, { SecretId }) {
      const Name = secretNamed(aws, SecretId);
      const SecretString = aws.secrets.get(Name);
      if (SecretString === undefined) throw refusal('ResourceNotFoundException', 'the secret has no current value');
      return { ARN: secretArn(Name), Name, SecretString };
    },
    UpdateSecret: (aws, input) => store(aws, secretNamed(aws, input.SecretId), input),
    CreateSecret(aws, input) {
      if (!/^[\w/+=.@-]{1,512}$/.test(input.Name)) throw refusal('InvalidParameterException', 'that is not a name');
      if (aws.secrets.has(input.Name)) throw refusal('ResourceExistsException', 'the secret exists');
      return store(aws, input.Name, input);
    },
  },
};
