// What a proxy, or a service that speaks the mesh's protocol itself, asks of its agent.
import { X509Certificate } from 'node:crypto';
import { defineCoreRoute } from '../../gateway/core-route.js';
import { param } from '../../gateway/params.js';
import type { Route } from '../../gateway/route.js';
import { invalid } from '../../lib/errors.js';
import { shownNamespace } from '../../lib/json/namespace.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { parseSpiffeId, spiffeIdIn } from '../../lib/tls/spiffe.js';
import { readTrust, rootsReply, timeJson } from '../../modules/ca/index.js';
import { required } from '../../modules/catalog/index.js';
import { judge, readAdmissions } from '../../modules/mesh/index.js';
import type { Host } from '../host.js';
import { servicePermission } from '../routes/local.js';
import { nextRoots } from './roots.js';
import { tolerant } from './tolerant.js';

const attempt = lenient({ Target: shape.string, ClientCertURI: shape.string, Namespace: shape.string });

export function meshRoutes({ leaves, role, config }: Host): Route[] {
  return [
    defineCoreRoute({
      method: 'GET',
      path: '/v1/agent/connect/ca/roots',
      summary: 'The trusted roots, also while the servers are away. With ?index, it waits for a change',
      params: { pem: param.boolean, index: param.uint64 },
      async handle(request, { pem, index = 0n }) {
        const roots = await request.withinWait((signal) =>
          nextRoots(role.servers, request.call, { index: Number(index), signal }),
        );
        return await rootsReply(roots.value, pem, { 'X-Consul-Index': String(roots.index) });
      },
    }),
    defineCoreRoute({
      method: 'GET',
      path: '/v1/agent/connect/ca/leaf/*name',
      summary: "A service's certificate and key. With ?index, it waits for the next",
      params: { index: param.uint64 },
      async handle(request, { name, index = 0n }) {
        const authorized = async (): Promise<string> => {
          const guard = await request.guard();
          guard.demand(servicePermission(guard.namespace, required('service name', name), 'write'));
          return guard.namespace;
        };
        const subject = { namespace: await authorized(), name, dnsNames: [] };
        const leaf = await request.withinWait((signal) => leaves.next(subject, request.call, Number(index), signal));
        await authorized();
        const { serialNumber, subjectAltName, validFrom, validTo } = new X509Certificate(leaf.cert);
        const json = {
          SerialNumber: serialNumber.toLowerCase().replace(/..(?!$)/g, '$&:'),
          CertPEM: leaf.cert,
          PrivateKeyPEM: leaf.key,
          Service: name,
          ServiceURI: spiffeIdIn(subjectAltName),
          Namespace: shownNamespace(subject),
          ValidAfter: timeJson(validFrom),
          ValidBefore: timeJson(validTo),
          CreateIndex: leaf.index,
          ModifyIndex: leaf.index,
        };
        return { json, headers: { 'X-Consul-Index': String(leaf.index), 'Cache-Control': 'no-store' } };
      },
    }),
    defineCoreRoute({
      method: 'POST',
      path: '/v1/agent/connect/authorize',
      summary: 'Whether the holder of a certificate may connect to a service',
      async handle(request) {
        const { Target, ClientCertURI, Namespace } = request.json(attempt);
        const guard = await request.guard();
        const target = { name: required('Target', Target), namespace: Namespace || guard.namespace };
        const caller = parseSpiffeId(ClientCertURI);
        if (!caller) throw invalid("ClientCertURI is not a service's SPIFFE ID");
        guard.demand(servicePermission(target.namespace, target.name, 'write'));
        const call = tolerant(request.call);
        const [admissions, trust] = await Promise.all([
          role.servers.ask(readAdmissions, target, call),
          role.servers.ask(readTrust, {}, call),
        ]);
        const { trustDomain } = trust.value;
        if (trustDomain && caller.trustDomain.toLowerCase() !== trustDomain)
          return { json: { Authorized: false, Reason: 'The certificate is of another trust domain' } };
        const { isAllowed, reason, isDefault } = judge(admissions.value, {
          name: caller.service,
          namespace: caller.namespace,
        });
        const isOpen = isDefault && isAllowed && !config.acl.isEnabled;
        return {
          json: { Authorized: isAllowed, Reason: isOpen ? 'ACLs disabled, access is allowed by default' : reason },
        };
      },
    }),
  ];
}
