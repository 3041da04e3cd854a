import { type Decoded, lenient, shape } from '../json/shape.js';

const { string, integer, list, map } = shape;

const fields = {
  name: string,
  namespace: string,
  uid: string,
  resourceVersion: string,
  generation: integer,
  deletionTimestamp: string,
  labels: map(string),
  annotations: map(string),
  finalizers: list(string),
};

export type Metadata = Decoded<typeof fields>;

export const metadataShape = lenient(fields);

/** "NAMESPACE/NAME". An object of the whole cluster has an empty namespace. */
export function objectKey({ namespace, name }: Pick<Metadata, 'namespace' | 'name'>): string {
  return `${namespace}/${name}`;
}
