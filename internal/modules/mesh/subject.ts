/** A service, by its namespace and its name. */
export interface Subject {
  readonly namespace: string;
  readonly name: string;
}

export const ANY = '*';
export const DEFAULT = 'default';

/** Service names are compared without regard to letter case. */
export function subjectKey({ namespace, name }: Subject): string {
  return `${namespace}/${name.toLowerCase()}`;
}

/** What a request names, in the caller's namespace unless it names another. */
export function subjectFrom(given: Subject | undefined, namespace: string): Subject {
  return { name: given?.name ?? '', namespace: given?.namespace || namespace };
}

/** Whether a protocol has requests, by which traffic can be routed, split and allowed. */
export function isHttpLike(protocol: string): boolean {
  return ['http', 'http2', 'grpc'].includes(protocol);
}
