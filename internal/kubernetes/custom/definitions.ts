// Installs a kind's CustomResourceDefinition. None is ever deleted, since that would delete all of its objects.
import { createHash } from 'node:crypto';
import { PraetorError } from '../../../sdk/authoring.js';
import { type JsonObject, stringifyJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import type { KubernetesApi } from '../../lib/kubernetes/api.js';
import { metadataShape } from '../../lib/kubernetes/metadata.js';
import { ADOPT, asksToAdopt, GROUP } from '../context.js';
import { type CustomKind, definitionNameOf, pluralOf } from './kind.js';
import { STATUS_PROPERTIES, SYNCED } from './status.js';

const DEFINITIONS = '/apis/apiextensions.k8s.io/v1/customresourcedefinitions';
const [TYPE, DIGEST] = [`${GROUP}/type`, `${GROUP}/digest`];

const { string, list } = shape;
const storedShape = lenient({
  metadata: metadataShape,
  status: lenient({ conditions: list(lenient({ type: string, status: string, reason: string, message: string })) }),
});

/** Resolves to whether Kubernetes serves the kind yet. */
export async function install(api: KubernetesApi, kind: CustomKind): Promise<boolean> {
  const name = definitionNameOf(kind);
  const spec = specOf(kind);
  const digest = createHash('sha256').update(stringifyJson(spec)).digest('hex');
  const annotations = { [TYPE]: kind.type.id, [DIGEST]: digest };
  const found = await api.get(`${DEFINITIONS}/${name}`);
  if (!found) {
    const body = {
      apiVersion: 'apiextensions.k8s.io/v1',
      kind: 'CustomResourceDefinition',
      metadata: { name, annotations },
      spec,
    };
    await api.call('POST', DEFINITIONS, { body });
    return false;
  }
  const { metadata, status } = storedShape(found, name);
  const owner = metadata.annotations[TYPE];
  if (owner !== kind.type.id && (owner || !asksToAdopt(metadata.annotations))) {
    const reason = owner
      ? `is that of ${owner}`
      : `was installed by another program. To take it over, annotate it with ${ADOPT}=true`;
    throw new PraetorError('failed_precondition', `${kind.type.id} is not synced, because the CRD ${name} ${reason}`);
  }
  const patch = (changes: JsonObject): Promise<unknown> =>
    api.call('PATCH', `${DEFINITIONS}/${name}`, {
      body: { metadata: { resourceVersion: metadata.resourceVersion, annotations }, spec: changes },
    });
  if (metadata.annotations[DIGEST] !== digest) {
    await patch(spec);
    return false;
  }
  const clash = status.conditions.find(({ type, status }) => type === 'NamesAccepted' && status === 'False');
  // The kind is more important than a short name that another has taken.
  if (clash?.reason === 'ShortNamesConflict') await patch({ names: { shortNames: null } });
  else if (clash) throw new PraetorError('failed_precondition', `the CRD ${name} is refused: ${clash.message}`);
  return status.conditions.some(({ type, status }) => type === 'Established' && status === 'True');
}

function specOf(kind: CustomKind): JsonObject {
  const status = { type: 'object', properties: { ...STATUS_PROPERTIES, data: kind.dataSchema } };
  const synced = `.status.conditions[?(@.type=="${SYNCED}")]`;
  return {
    group: kind.group,
    scope: kind.isNamespaced ? 'Namespaced' : 'Cluster',
    names: { kind: kind.kind, plural: pluralOf(kind), shortNames: kind.shortNames, categories: ['praetor'] },
    versions: [
      {
        name: kind.version,
        served: true,
        storage: true,
        subresources: { status: {} },
        schema: { openAPIV3Schema: { type: 'object', properties: { spec: kind.specSchema, status } } },
        additionalPrinterColumns: [
          ...kind.columns.map((column) => ({ ...column, type: 'string' })),
          { name: 'Synced', type: 'string', jsonPath: `${synced}.status` },
          { name: 'Last Synced', type: 'date', jsonPath: '.status.lastSyncedTime' },
          { name: 'Age', type: 'date', jsonPath: '.metadata.creationTimestamp' },
          { name: 'Message', type: 'string', jsonPath: `${synced}.message`, priority: 1 },
        ],
      },
    ],
  };
}
