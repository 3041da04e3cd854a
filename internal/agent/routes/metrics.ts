import { defineCoreRoute } from '../../gateway/core-route.js';
import { param } from '../../gateway/params.js';
import { textReply } from '../../gateway/reply.js';
import type { Route } from '../../gateway/route.js';
import { metricsJson } from '../../telemetry/json.js';
import { exposition } from '../../telemetry/prometheus.js';
import type { Host } from '../host.js';

const PROMETHEUS_ACCEPT = /application\/openmetrics-text|text\/plain;\s*version=0\.0\.4/;

export function metricsRoute({ config, deps: { metrics, publisher } }: Host): Route {
  return defineCoreRoute({
    method: 'GET',
    path: '/v1/agent/metrics',
    summary: "Its metrics, as JSON or in Prometheus' format",
    requires: { kind: 'agent', name: config.node.name, access: 'read' },
    params: { format: param.string },
    isNeverShed: true,
    async handle(request, { format }) {
      metrics.collect();
      if (format !== 'prometheus' && !PROMETHEUS_ACCEPT.test(request.header('Accept')))
        return { json: metricsJson(metrics, publisher.published) };
      if (!config.telemetry.servesPrometheus)
        return textReply(415, 'Prometheus is not enabled: set telemetry.prometheus_retention_time');
      const { text, contentType } = await exposition(metrics, publisher.published);
      return { body: text, headers: { 'Content-Type': contentType } };
    },
  });
}
