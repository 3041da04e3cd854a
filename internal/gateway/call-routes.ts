import { create, toBinary } from '@bufbuild/protobuf';
import type { Steps } from '../lib/async/steps.js';
import { orInvalid } from '../lib/errors.js';
import { fromBinary } from '../lib/protobuf/decode.js';
import { encodingInSteps } from '../lib/protobuf/long-lists.js';
import type { Registry } from '../resource/registry.js';
import { MAX_MESSAGE_BYTES } from '../resource/service/service.js';
import { param } from './params.js';
import type { Reply } from './reply.js';
import { defineQueryRoute, defineRoute, methodOf, type Route } from './route.js';

export const COMMAND_PATH = '/praetor/command/';
export const PROCEDURE_PATH = '/praetor/procedure/';
export const QUERY_PATH = '/praetor/query/';
export const PATHS_PATH = '/praetor/paths';

/** Names start with their module's, as in "kv.apply". */
const common: Pick<Route, 'rateLimitClass'> = { rateLimitClass: ({ name }) => name?.split('.')[0] };

/** How client agents and other datacenters run commands, procedures and queries, as their caller. These are served on the server port only. */
export function callRoutes(registry: Registry): Route[] {
  return [
    defineRoute({
      ...common,
      method: 'PUT',
      path: `${COMMAND_PATH}:name`,
      summary: 'Run a command',
      bodyLimit: { bytes: MAX_MESSAGE_BYTES },
      async handle(request, { name }) {
        const command = orInvalid('this server cannot run it', () => registry.command(name));
        const input = orInvalid('invalid input', () => fromBinary(command.input, request.body));
        return { body: toBinary(command.output, await request.run(command, input)) };
      },
    }),
    defineRoute({
      ...common,
      method: 'POST',
      path: `${PROCEDURE_PATH}:name`,
      summary: 'Run a procedure',
      rateLimitClass: false,
      async handle(request, { name }) {
        const procedure = orInvalid('this server cannot run it', () => registry.procedure(name));
        request.chargeRateLimit('read');
        const input = orInvalid('invalid input', () => fromBinary(procedure.input, request.body));
        return { body: toBinary(procedure.output, await request.perform(procedure, input)) };
      },
    }),
    defineQueryRoute({
      ...common,
      path: `${QUERY_PATH}:name`,
      summary: 'Run a query',
      params: { input: param.string },
      cached: true,
      ignoresStatus: true,
      query(view, { name, input = '' }) {
        const query = orInvalid('this server cannot run it', () => registry.query(name));
        const given = orInvalid('invalid input', () => fromBinary(query.input, Buffer.from(input, 'base64url')));
        function* answering(): Steps<Reply> {
          const output = query.steps ? yield* query.steps(view, given) : query.run(view, given);
          return { body: yield* encodingInSteps(query.output, create(query.output, output)) };
        }
        return { steps: answering() };
      },
    }),
  ];
}

/** Gives a client agent the methods and paths of the server's routes, by which it labels the requests that it relays. */
export function pathsRoute(routes: readonly Route[]): Route {
  const json = routes.map((route) => `${methodOf(route)} ${route.path}`);
  return defineRoute({
    method: 'GET',
    path: PATHS_PATH,
    summary: "The routes' paths",
    rateLimitClass: false,
    handle: () => ({ json }),
  });
}
