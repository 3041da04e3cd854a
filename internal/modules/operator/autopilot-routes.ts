import { create } from '@bufbuild/protobuf';
import {
  UpdateAutopilotRequestSchema,
  UpdateAutopilotResponseSchema,
} from '../../../gen/praetor/operator/v1/commands_pb.js';
import { AutopilotSchema, type Autopilot as Settings } from '../../../gen/praetor/operator/v1/operator_pb.js';
import { defineCommand, defineRoute, type Json, param, type Route, type Shape, shape } from '../../../sdk/authoring.js';
import { invalid } from '../../lib/errors.js';
import { formatDuration, parseDuration } from '../../lib/time/duration.js';
import { Autopilot, NAME } from './autopilot.js';
import { OPERATOR_READ, OPERATOR_WRITE } from './raft-routes.js';

const PATH = '/v1/operator/autopilot/configuration';

export const updateAutopilot = defineCommand({
  name: 'operator.update-autopilot',
  input: UpdateAutopilotRequestSchema,
  output: UpdateAutopilotResponseSchema,
  run(tx, { settings = create(AutopilotSchema), cas }) {
    if (cas !== undefined && cas !== BigInt(tx.get(Autopilot, NAME)?.modifyIndex ?? 0)) return { done: false };
    tx.write(Autopilot, { name: NAME, data: settings });
    return { done: true };
  },
});

// Go's clients send a duration as text, or as a number of nanoseconds.
const duration: Shape<number> = (json, path) =>
  typeof json === 'string' ? parseDuration(json) : shape.integer(json, path) / 1e6;
const count: Shape<number> = (json, path) => {
  if (shape.uint64(json, path) >= 2 ** 32) throw new Error(`${path} is too large`);
  return Number(json);
};

const settingsShape = shape.object({
  CleanupDeadServers: shape.optional(shape.boolean),
  LastContactThreshold: shape.optional(duration),
  MaxTrailingLogs: shape.optional(count),
  MinQuorum: shape.optional(count),
  ServerStabilizationTime: shape.optional(duration),
  RedundancyZoneTag: shape.string,
  DisableUpgradeMigration: shape.boolean,
  UpgradeVersionTag: shape.string,
  CreateIndex: shape.uint64,
  ModifyIndex: shape.uint64,
});

export function autopilotRoutes(defaults: Settings): Route[] {
  return [
    defineRoute({
      method: 'GET',
      path: PATH,
      summary: "The autopilot's settings",
      requires: OPERATOR_READ,
      async handle(request) {
        const {
          data = defaults,
          createIndex = 0,
          modifyIndex = 0,
        } = (await request.read((view) => view.get(Autopilot, NAME))) ?? {};
        return { json: { ...settingsJson(data), CreateIndex: createIndex, ModifyIndex: modifyIndex } };
      },
    }),
    defineRoute({
      method: 'PUT',
      path: PATH,
      summary: 'Replace them. What is left out goes back to its default',
      requires: OPERATOR_WRITE,
      params: { cas: param.uint64 },
      async handle(request, { cas }) {
        const given = request.json(settingsShape);
        if (given.RedundancyZoneTag || given.UpgradeVersionTag || given.DisableUpgradeMigration) {
          throw invalid('Praetor has no redundancy zones and no upgrade migrations');
        }
        const settings = {
          cleanupDeadServers: given.CleanupDeadServers ?? defaults.cleanupDeadServers,
          lastContactThresholdMs: given.LastContactThreshold ?? defaults.lastContactThresholdMs,
          maxTrailingLogs: given.MaxTrailingLogs ?? defaults.maxTrailingLogs,
          minQuorum: given.MinQuorum ?? defaults.minQuorum,
          serverStabilizationTimeMs: given.ServerStabilizationTime ?? defaults.serverStabilizationTimeMs,
        };
        return { json: (await request.run(updateAutopilot, { settings, cas })).done };
      },
    }),
  ];
}

function settingsJson(settings: Settings): Record<string, Json> {
  return {
    CleanupDeadServers: settings.cleanupDeadServers,
    LastContactThreshold: formatDuration(settings.lastContactThresholdMs),
    MaxTrailingLogs: settings.maxTrailingLogs,
    MinQuorum: settings.minQuorum,
    ServerStabilizationTime: formatDuration(settings.serverStabilizationTimeMs),
    RedundancyZoneTag: '',
    DisableUpgradeMigration: false,
    UpgradeVersionTag: '',
  };
}
