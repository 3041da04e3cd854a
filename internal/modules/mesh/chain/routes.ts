import { ChainRequestSchema } from '../../../../gen/praetor/mesh/v1/calls_pb.js';
import { DiscoveryChainSchema } from '../../../../gen/praetor/mesh/v1/derived_pb.js';
import { MeshGatewaySchema } from '../../../../gen/praetor/mesh/v1/entries_pb.js';
import { defineQuery, defineRoute, param, type Route, shape } from '../../../../sdk/authoring.js';
import { invalid } from '../../../lib/errors.js';
import { needTrust, trustIn } from '../../ca/index.js';
import { oneOf, required } from '../../catalog/index.js';
import { messageJson, messageShape } from '../entries/codec.js';
import { GATEWAY_MODES, PROTOCOLS } from '../entries/rules.js';
import { demandAnyCase, entriesIn, onService } from '../entries/types.js';
import { settingsIn } from '../settings.js';
import { subjectFrom } from '../subject.js';
import { compileChain } from './compile.js';
import { named } from './targets.js';

const overridesShape = shape.object({
  OverrideProtocol: shape.string,
  OverrideConnectTimeout: shape.duration,
  OverrideMeshGateway: messageShape(MeshGatewaySchema),
});

export const readChain = defineQuery({
  name: 'mesh.chain',
  input: ChainRequestSchema,
  output: DiscoveryChainSchema,
  run(view, { service, datacenter, ...overrides }) {
    const [subject, settings] = [subjectFrom(service, view.namespace), settingsIn(view)];
    demandAnyCase(view, onService(subject, 'read'));
    oneOf('the protocol', overrides.protocol, ['', ...PROTOCOLS]);
    oneOf('the mode of mesh gateways', overrides.meshGatewayMode, GATEWAY_MODES);
    if (!(overrides.connectTimeoutMs >= 0 && overrides.connectTimeoutMs < 2 ** 40))
      throw invalid('the connect timeout is out of range');
    const chain = compileChain(entriesIn(view), subject, datacenter.toLowerCase() || settings.datacenter, overrides);
    return named(chain, trustIn(view, settings.isPrimary).trustDomain);
  },
});

export const chainRoutes: Route[] = (['GET', 'POST'] as const).map((method) =>
  defineRoute({
    method,
    path: '/v1/discovery-chain/*name',
    summary:
      method === 'GET'
        ? "How requests find a service's instances. With ?index, it waits for a change"
        : 'The same, with overrides',
    params: { 'compile-dc': param.string },
    cached: true,
    async handle(request, { name, 'compile-dc': datacenter }) {
      const given = method === 'POST' ? request.json(overridesShape) : undefined;
      await needTrust(request);
      const chain = await request.askBlocking(readChain, {
        service: { name: required('service name', name) },
        datacenter,
        protocol: given?.OverrideProtocol.toLowerCase(),
        connectTimeoutMs: given?.OverrideConnectTimeout,
        meshGatewayMode: given?.OverrideMeshGateway.mode,
      });
      return { json: { Chain: { ...messageJson(DiscoveryChainSchema, chain), Consulted: undefined } } };
    },
  }),
);
