// Each token's secret is stored in Kubernetes before Praetor is told of it. So a run that is cut short loses no token.
import { randomUUID } from 'node:crypto';
import { PraetorError } from '../../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { lenient, shape } from '../../lib/json/shape.js';
import type { Plan } from './plan.js';
import type { Secrets } from './secrets.js';

type AclPlan = NonNullable<Plan['acl']>;

export interface Tokens {
  readonly management: string;
  readonly others: readonly { readonly name: string; readonly rules: string; readonly secret: string }[];
}

const policiesShape = shape.list(lenient({ ID: shape.string, Name: shape.string }));

export async function ensureTokenSecrets(secrets: Secrets, { bootstrapToken, tokens }: AclPlan): Promise<Tokens> {
  const management = await secrets.ensureValue(bootstrapToken, randomUUID);
  const others = tokens.map(async ({ name, rules, agentSetting }) => {
    const { token: secret = '' } = await secrets.ensure(
      name,
      ({ token }) => Boolean(token),
      () => {
        const token = randomUUID();
        return {
          token,
          ...(agentSetting && { 'agent.json': JSON.stringify({ acl: { tokens: { [agentSetting]: token } } }) }),
        };
      },
    );
    return { name, rules, secret };
  });
  return { management, others: await Promise.all(others) };
}

/** Bootstraps the ACLs if need be, and gives each token a policy with its rules. */
export async function registerTokens(anonymous: HttpApi, { management, others }: Tokens): Promise<void> {
  const api = anonymous.withToken(management);
  if (!(await isKnown(api))) {
    await anonymous
      .call('PUT', '/v1/acl/bootstrap', {}, JSON.stringify({ BootstrapSecret: management }))
      .catch((cause: unknown) => {
        if (!isForbidden(cause)) throw cause;
        const message =
          'the ACLs were bootstrapped with another token: put a management token into the bootstrap Secret';
        throw new PraetorError('failed_precondition', message, { cause });
      });
  }
  const policies = policiesShape(await api.call('GET', '/v1/acl/policies'), 'the policies');
  for (const { name: Name, rules: Rules, secret: SecretID } of others) {
    const [id, Description] = [policies.find((policy) => policy.Name === Name)?.ID, `${Name}, from the Helm chart`];
    await api.call('PUT', `/v1/acl/policy${id ? `/${id}` : ''}`, {}, JSON.stringify({ Name, Rules, Description }));
    if (!(await isKnown(anonymous.withToken(SecretID))))
      await api.call('PUT', '/v1/acl/token', {}, JSON.stringify({ SecretID, Description, Policies: [{ Name }] }));
  }
}

async function isKnown(api: HttpApi): Promise<boolean> {
  return await api.call('GET', '/v1/acl/token/self', { consistent: true }).then(
    () => true,
    (error: unknown) => (isForbidden(error) ? false : Promise.reject(error)),
  );
}

function isForbidden(error: unknown): boolean {
  return error instanceof HttpStatusError && error.status === 403;
}
