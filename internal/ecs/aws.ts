// The calls to AWS. Its SDK is an optional dependency, and is loaded only here.
import { hasCode, PraetorError, systemCodeOf } from '../lib/errors.js';

/** The most that ListTasks gives and DescribeTasks takes. */
const BATCH = 100;
/** These errors are temporary, although AWS reports them as client errors. */
const PASSING = /Throttl|TooManyRequests|RequestLimitExceeded|RequestTimeout/;

export interface TaskSummary {
  readonly family: string;
  readonly tags: ReadonlyMap<string, string>;
  /** In milliseconds since 1970. Nothing while any of it may still run. */
  readonly stoppedAt: number | undefined;
}

export interface Aws {
  /** Those that run or are to, and those that have stopped lately. It rejects unless that is all of them. */
  tasks(cluster: string): Promise<TaskSummary[]>;
  /** The essential containers that have a health check. */
  checkedContainers(taskDefinition: string): Promise<string[]>;
  /** Empty if there is no such secret, or it has no value. */
  readSecret(id: string): Promise<string>;
  /** It creates a secret that is absent. */
  writeSecret(id: string, text: string): Promise<void>;
  close(): void;
}

/** The region is that of AWS_REGION, or else of the ARN. */
export async function openAws(arn: string, abortSignal?: AbortSignal): Promise<Aws> {
  const [ecs, secrets] = await Promise.all([
    import('@aws-sdk/client-ecs'),
    import('@aws-sdk/client-secrets-manager'),
  ]).catch(explain);
  // When it is throttled, the SDK backs off, and lowers its own rate of calls.
  const settings = {
    region: process.env.AWS_REGION || arn.split(':')[3] || undefined,
    retryMode: 'adaptive',
    maxAttempts: 6,
    requestHandler: { connectionTimeout: 5000, requestTimeout: 30_000, throwOnRequestTimeout: true },
  };
  const [containers, vault, options] = [new ecs.ECS(settings), new secrets.SecretsManager(settings), { abortSignal }];
  const unlessAbsent = (error: unknown): undefined => {
    if (!(error instanceof secrets.ResourceNotFoundException)) throw error;
  };
  return {
    async tasks(cluster) {
      const arns = new Set<string>();
      // In this order, a task that is stopped between the two calls appears in at least one list.
      for (const desiredStatus of ['RUNNING', 'STOPPED'] as const)
        for await (const page of ecs.paginateListTasks(
          { client: containers, pageSize: BATCH },
          { cluster, desiredStatus },
          options,
        ))
          for (const each of page.taskArns ?? []) arns.add(each);
      const [all, summaries] = [[...arns], [] as TaskSummary[]];
      for (let start = 0; start < all.length; start += BATCH) {
        const { tasks = [], failures = [] } = await containers.describeTasks(
          { cluster, tasks: all.slice(start, start + BATCH), include: ['TAGS'] },
          options,
        );
        const failure = failures.find(({ reason }) => reason !== 'MISSING');
        if (failure) throw new Error(`the task ${failure.arn} cannot be described: ${failure.reason}`);
        for (const { taskDefinitionArn = '', tags = [], lastStatus, stoppedAt } of tasks) {
          summaries.push({
            family: /([^/:]+):\d+$/.exec(taskDefinitionArn)?.[1] ?? '',
            tags: new Map(tags.map(({ key = '', value = '' }) => [key, value])),
            stoppedAt: lastStatus === 'STOPPED' ? (stoppedAt?.getTime() ?? 0) : undefined,
          });
        }
      }
      return summaries;
    },
    async checkedContainers(taskDefinition) {
      const { containerDefinitions = [] } =
        (await containers.describeTaskDefinition({ taskDefinition }, options)).taskDefinition ?? {};
      return containerDefinitions.flatMap(({ name = '', essential = true, healthCheck }) =>
        essential && healthCheck ? name : [],
      );
    },
    async readSecret(SecretId) {
      const secret = await vault.getSecretValue({ SecretId }, options).catch(unlessAbsent);
      return secret?.SecretString ?? Buffer.from(secret?.SecretBinary ?? []).toString();
    },
    async writeSecret(SecretId, SecretString) {
      const updated = await vault
        .updateSecret({ SecretId, SecretString }, options)
        .catch(SecretId.startsWith('arn:') ? undefined : unlessAbsent);
      if (!updated) await vault.createSecret({ Name: SecretId, SecretString }, options);
    },
    close() {
      for (const client of [containers, vault]) client.destroy();
    },
  };
}

/** Whether the same call would fail again: there is no SDK, the task has no role, or AWS has refused it. */
export function isLasting(error: unknown, env = process.env): boolean {
  if (hasCode(error, 'failed_precondition')) return true;
  if (!(error instanceof Error)) return false;
  // The SDK has one error for no credentials and for a failed fetch. ECS sets a variable if the task has a role.
  if (error.name === 'CredentialsProviderError')
    return !env.AWS_CONTAINER_CREDENTIALS_RELATIVE_URI && !env.AWS_CONTAINER_CREDENTIALS_FULL_URI;
  return '$fault' in error && error.$fault === 'client' && !PASSING.test(error.name);
}

function explain(cause: unknown): never {
  if (!systemCodeOf(cause)?.endsWith('MODULE_NOT_FOUND')) throw cause;
  throw new PraetorError(
    'failed_precondition',
    'this needs the AWS SDK: install Praetor with its optional dependencies',
    { cause },
  );
}
