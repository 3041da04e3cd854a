// Installs a kind's CustomResourceDefinition. None is ever deleted, since that would delete all of its objects.
import { createHash } from 'node:crypto';
import { PraetorError } from '../../../sdk/authoring.js';
import { type JsonObject, stringifyJson } from '../../lib/json/exact.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { metadataShape } from '../../lib/kubernetes/metadata.js';
import { ADOPT, ADOPTIONS, asksToAdopt, GROUP, INSTALLATION, type SyncContext } from '../context.js';
import { type CustomKind, definitionNameOf, pluralOf } from './kind.js';
import { STATUS_PROPERTIES, SYNCED } from './status.js';

const DEFINITIONS = '/apis/apiextensions.k8s.io/v1/customresourcedefinitions';
const [TYPE, DIGEST] = [`${GROUP}/type`, `${GROUP}/digest`];

const labels = { [`${GROUP}/managed-by`]: 'sync' };

const { string, list } = shape;
const storedShape = lenient({
  metadata: metadataShape,
  spec: lenient({ group: string, scope: string }),
  status: lenient({ conditions: list(lenient({ type: string, status: string, reason: string, message: string })) }),
});

export interface InstalledType {
  readonly id: string;
  readonly isNamespaced: boolean;
}

/** Resolves to whether Kubernetes serves the kind yet. */
export async function install({ api, installation }: SyncContext, kind: CustomKind): Promise<boolean> {
  const name = definitionNameOf(kind);
  const spec = specOf(kind);
  const digest = createHash('sha256').update(stringifyJson(spec)).digest('hex');
  const annotations = { [TYPE]: kind.type.id, [INSTALLATION]: installation, [DIGEST]: digest };
  const found = await api.get(`${DEFINITIONS}/${name}`);
  if (!found) {
    const body = {
      apiVersion: 'apiextensions.k8s.io/v1',
      kind: 'CustomResourceDefinition',
      metadata: { name, annotations, labels },
      spec,
    };
    await api.call('POST', DEFINITIONS, { body });
    return false;
  }
  const { metadata, status } = storedShape(found, name);
  const { [TYPE]: type = kind.type.id, [INSTALLATION]: owner } = metadata.annotations;
  const refusal = (reason: string): Error =>
    new PraetorError('failed_precondition', `${kind.type.id} is not synced, because the CRD ${name} ${reason}`);
  if (type !== kind.type.id) throw refusal(`is that of ${type}`);
  if (owner !== installation && !asksToAdopt(metadata.annotations))
    throw refusal(
      `was installed by ${owner ? `the sync of ${owner}` : 'another program'}. To take it over, annotate it with ${ADOPT}=true`,
    );
  // The request is used up, or the former owner would take the CRD back.
  const marks = {
    labels,
    annotations: { ...annotations, ...Object.fromEntries(ADOPTIONS.map((each) => [each, null])) },
  };
  const patch = (changes: JsonObject): Promise<unknown> =>
    api.call('PATCH', `${DEFINITIONS}/${name}`, {
      body: { metadata: { resourceVersion: metadata.resourceVersion, ...marks }, spec: changes },
    });
  if (metadata.annotations[DIGEST] !== digest || owner !== installation) {
    await patch(spec);
    return false;
  }
  const clash = status.conditions.find(({ type, status }) => type === 'NamesAccepted' && status === 'False');
  // The kind is more important than a short name that another has taken.
  if (clash?.reason === 'ShortNamesConflict') await patch({ names: { shortNames: null } });
  else if (clash) throw new PraetorError('failed_precondition', `the CRD ${name} is refused: ${clash.message}`);
  return status.conditions.some(({ type, status }) => type === 'Established' && status === 'True');
}

/** The registered types for which this installation has made a CRD, whether or not they still exist. */
export async function installedTypes({ api, installation }: SyncContext): Promise<InstalledType[]> {
  const { items } = await api.list(DEFINITIONS, { labelSelector: Object.keys(labels).join() }, (item) =>
    storedShape(item, 'a CRD'),
  );
  return items
    .filter(({ metadata, spec }) => spec.group === GROUP && metadata.annotations[INSTALLATION] === installation)
    .map(({ metadata, spec }) => ({ id: metadata.annotations[TYPE] ?? '', isNamespaced: spec.scope === 'Namespaced' }));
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
