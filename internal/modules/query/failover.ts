import {
  ExecuteRequestSchema,
  ExecuteResponseSchema,
  type PreparedQuery_Service,
} from '../../../gen/praetor/query/v1/query_pb.js';
import { PraetorError, type Procedure } from '../../../sdk/authoring.js';
import { executeQuery, resolve } from './execute.js';

/**
 * Runs a query in other datacenters once it has found nothing here. A server does this, because the caller must not see
 * the query's token.
 */
export const failOver: Procedure<typeof ExecuteRequestSchema, typeof ExecuteResponseSchema> = {
  name: 'query.fail-over',
  input: ExecuteRequestSchema,
  output: ExecuteResponseSchema,
  run: () => Promise.reject(new Error('a server runs this with its list of datacenters')),
};

/** `datacenters` gives this one, and then the others from the nearest. */
export function failOverAmong(datacenters: () => readonly string[]): typeof failOver {
  return {
    ...failOver,
    async run(context, { query, connect }) {
      const { service, token, dnsTtl } = (await context.read((view) => resolve(view.system, query)?.data)) ?? {};
      if (!service) return { found: false };
      const known = datacenters();
      const asQuery = token ? context.withToken(token) : context;
      const answer = { found: true, service: service.service, dnsTtl, failovers: 0 };
      for (const { datacenter, namespace } of targetsOf(service, known)) {
        answer.failovers++;
        const wanted = { ...service, near: '', namespace: namespace || service.namespace };
        // A datacenter that cannot answer is skipped, like one with no instances.
        const found = await asQuery
          .inDatacenter(datacenter)
          .ask(executeQuery, { wanted, connect })
          .catch((error: unknown) => (error instanceof PraetorError ? undefined : Promise.reject(error)));
        if (found?.instances.length) return { ...answer, datacenter, instances: found.instances };
      }
      return answer;
    },
  };
}

function targetsOf(
  { failoverNearestN, failoverDatacenters, failoverTargets }: PreparedQuery_Service,
  known: readonly string[],
): { datacenter: string; namespace: string }[] {
  const [own = '', ...others] = known;
  const named = failoverDatacenters.map((name) => name.toLowerCase()).filter((name) => others.includes(name));
  return [
    ...[...new Set([...others.slice(0, failoverNearestN), ...named])].map((datacenter) => ({
      datacenter,
      namespace: '',
    })),
    ...failoverTargets
      .map(({ datacenter, namespace }) => ({ datacenter: datacenter.toLowerCase() || own, namespace }))
      .filter(({ datacenter }) => known.includes(datacenter)),
  ];
}
