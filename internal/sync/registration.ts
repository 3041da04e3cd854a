// The daemon in the catalog, where the members of its cluster find each other.

import { messageOf } from '../lib/errors.js';
import type { JsonObject } from '../lib/json/exact.js';
import { lenient, shape } from '../lib/json/shape.js';
import { joinHostPort } from '../lib/net/address.js';
import { isOn } from './config/parts.js';
import type { Executor } from './executor.js';

const CALL_MS = 5000;
const { string, list } = shape;
const membersShape = list(
  lenient({ Service: lenient({ ID: string, Service: string }), Checks: list(lenient({ Status: string })) }),
);

/** Resolves to a function that deregisters it. A failure of either is only logged. */
export async function register({ config, api, log }: Executor, port: number): Promise<() => Promise<void>> {
  const { enabled, service_name: Name, address, namespace, default_check: check } = config.consul.service_registration;
  const put = async (path: string, body?: JsonObject): Promise<void> => {
    if (!enabled) return;
    await api
      .call(
        'PUT',
        `/v1/agent/service/${path}`,
        { ns: namespace || undefined },
        body && JSON.stringify(body),
        AbortSignal.timeout(CALL_MS),
      )
      .catch((error: unknown) =>
        log.warn({ reason: messageOf(error) }, "the daemon's own registration could not be changed"),
      );
  };
  const host = ['127.0.0.1', '0.0.0.0', '::'].includes(config.bind) ? 'localhost' : config.bind;
  const base = check.address || `${isOn(config.tls) ? 'https' : 'http'}://${joinHostPort(host, port)}`;
  const Check = {
    CheckID: `${config.id}-health`,
    Name: 'CTS Health Status',
    HTTP: `${base}/v1/health`,
    Interval: '10s',
    Timeout: '2s',
    DeregisterCriticalServiceAfter: '30m',
  };
  const Tags = ['cts', ...(config.availability ? [`cts-cluster:${config.cluster}`] : [])];
  await put('register', {
    ID: config.id,
    Name,
    Tags,
    Address: address,
    Port: port,
    Check: check.enabled ? Check : undefined,
  });
  return () => put(`deregister/${config.id}`);
}

export async function membersOf({
  config,
  api,
}: Executor): Promise<{ id: string; service_name: string; healthy: boolean }[]> {
  const { service_name: name, namespace } = config.consul.service_registration;
  const answer = await api.call('GET', `/v1/health/service/${name}`, {
    tag: `cts-cluster:${config.cluster}`,
    ns: namespace || undefined,
  });
  return membersShape(answer, 'the members').map(({ Service, Checks }) => ({
    id: Service.ID,
    service_name: Service.Service,
    healthy: Checks.every(({ Status }) => Status === 'passing'),
  }));
}
