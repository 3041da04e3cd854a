import type { DescMessage, DescMethod } from '@bufbuild/protobuf';

export type Method<I extends DescMessage, O extends DescMessage> = DescMethod & {
  readonly input: I;
  readonly output: O;
};

export function pathOf(method: DescMethod): string {
  return `/${method.parent.typeName}/${method.name}`;
}

/** The gRPC status of a failed call. Any other error has no code. */
export function statusOf(error: unknown): { code: number | undefined; details: string } {
  const { code, details, message } = error as { code?: unknown; details?: string; message?: string };
  return { code: typeof code === 'number' ? code : undefined, details: details ?? message ?? String(error) };
}
