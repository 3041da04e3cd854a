import { create } from '@bufbuild/protobuf';
import {
  ControlPlaneRequestLimitSchema,
  type ControlPlaneRequestLimit as Data,
  type ControlPlaneRequestLimit_Rates as Rates,
  ControlPlaneRequestLimit_RatesSchema as RatesSchema,
} from '../../../gen/praetor/config/v1/request_limit_pb.js';
import { defineController, defineModule, defineType, type Module, shape } from '../../../sdk/authoring.js';
import { inParts } from '../../lib/json/blocks.js';
import { type JsonObject, withoutEmpty } from '../../lib/json/exact.js';
import { converted } from '../../lib/json/shape.js';
import { checkMeta, oneOf } from '../catalog/index.js';
import { defineEntryKind } from '../config/index.js';

const DEFAULT_RATE = 100;

/** An entry's budgets, each with what it is counted by. */
const BUDGETS = [
  { field: 'source', stage: 'ip', rateLimitClass: undefined },
  { field: 'kv', stage: 'ip', rateLimitClass: 'kv' },
  { field: 'acl', stage: 'ip', rateLimitClass: 'acl' },
  { field: 'catalog', stage: 'ip', rateLimitClass: 'catalog' },
  { field: 'perPartition', stage: 'partition', rateLimitClass: undefined },
  { field: 'perNamespace', stage: 'namespace', rateLimitClass: undefined },
  { field: 'perIdentity', stage: 'identity', rateLimitClass: undefined },
] as const;

type Rule = Omit<(typeof BUDGETS)[number], 'field'> & { isEnforced: boolean; readRate: number; writeRate: number };

export const RequestLimit = defineType({
  group: 'config',
  version: 'v1',
  kind: 'ControlPlaneRequestLimit',
  schema: ControlPlaneRequestLimitSchema,
  scope: 'partition',
  allowsFinalizers: false,
  authorizeFirst: true,
  validateName() {},
  mutate(data) {
    const given = { ...data, source: data.source ?? create(RatesSchema) };
    const budgets = BUDGETS.map(({ field }) => [field, given[field] && { ...given[field], ...filledIn(given[field]) }]);
    return { ...data, ...Object.fromEntries(budgets), mode: data.mode || 'permissive' };
  },
  validate(data) {
    oneOf('Mode', data.mode, ['permissive', 'enforcing', 'disabled']);
    checkMeta('Meta', data.meta);
    const rates = BUDGETS.flatMap(({ field }) => Object.values(filledIn(data[field])));
    if (!rates.every((rate) => rate === -1 || (rate >= 0 && Number.isFinite(rate))))
      throw new Error('a rate is a number of requests a second, or -1 for no limit');
  },
  authorize: ({ access }, authorizer) => authorizer.allows({ kind: 'operator', namespace: '', name: '', access }),
});

const rateFields = { ReadRate: shape.optional(shape.number), WriteRate: shape.optional(shape.number) };
const rates = shape.optional(
  converted(inParts(shape.object(rateFields)), (given) => ({ readRate: given.ReadRate, writeRate: given.WriteRate })),
);

export const requestLimitKind = defineEntryKind({
  name: 'control-plane-request-limit',
  type: RequestLimit,
  fields: {
    Mode: shape.string,
    ...rateFields,
    KV: rates,
    ACL: rates,
    Catalog: rates,
    PerPartition: rates,
    PerNamespace: rates,
    PerIdentity: rates,
  },
  dataOf: (given) => ({
    mode: given.Mode,
    source: { readRate: given.ReadRate, writeRate: given.WriteRate },
    kv: given.KV,
    acl: given.ACL,
    catalog: given.Catalog,
    perPartition: given.PerPartition,
    perNamespace: given.PerNamespace,
    perIdentity: given.PerIdentity,
    meta: given.Meta,
  }),
  render: (data) => ({
    Mode: data.mode,
    ...ratesJson(data.source),
    KV: ratesJson(data.kv),
    ACL: ratesJson(data.acl),
    Catalog: ratesJson(data.catalog),
    PerPartition: ratesJson(data.perPartition),
    PerNamespace: ratesJson(data.perNamespace),
    PerIdentity: ratesJson(data.perIdentity),
    ...withoutEmpty({ Meta: data.meta }),
  }),
});

/** The config entry control-plane-request-limit. Each server is told the rules of each entry, as they change. */
export function requestLimitModule(setRules: (entry: string, rules: readonly Rule[]) => void): Module {
  const controller = defineController({
    name: 'config/request-limits',
    for: RequestLimit,
    placement: 'each-server',
    reconcile: ({ resource }) => setRules(resource.id.name, rulesOf(resource.data)),
    reconcileAbsent: ({ key }) => setRules(key.name, []),
  });
  return defineModule({ types: [RequestLimit], controllers: [controller] });
}

function rulesOf(data: Data): Rule[] {
  if (data.mode === 'disabled') return [];
  const isEnforced = data.mode === 'enforcing';
  return BUDGETS.flatMap(({ field, ...countedBy }) =>
    data[field] ? { ...countedBy, isEnforced, ...filledIn(data[field]) } : [],
  );
}

function filledIn(given: Rates | undefined): { readRate: number; writeRate: number } {
  return { readRate: given?.readRate ?? DEFAULT_RATE, writeRate: given?.writeRate ?? DEFAULT_RATE };
}

function ratesJson(given: Rates | undefined): JsonObject | undefined {
  return given && { ReadRate: given.readRate, WriteRate: given.writeRate };
}
