// Writes profiles in the format that `go tool pprof` reads.
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';

export interface Frame {
  readonly functionName: string;
  readonly url: string;
  /** From 0. */
  readonly lineNumber: number;
}

/** A stack, from the innermost frame outwards, with one value for each of the profile's types. */
export interface StackSample {
  readonly stack: readonly Frame[];
  readonly values: readonly number[];
}

export async function encodeProfile(
  types: readonly (readonly [type: string, unit: string])[],
  samples: readonly StackSample[],
  durationMs = 0,
): Promise<Uint8Array> {
  const pprof = await import('pprof-format');
  const stringTable = new pprof.StringTable();
  const frames = new Map<string, Frame & { id: number }>();
  const idOf = (frame: Frame): number => {
    const key = `${frame.url} ${frame.lineNumber} ${frame.functionName}`;
    const known = frames.get(key) ?? { ...frame, id: frames.size + 1 };
    frames.set(key, known);
    return known.id;
  };
  const sample = samples.map(
    ({ stack, values }) => new pprof.Sample({ locationId: stack.map(idOf), value: values.map(Math.round) }),
  );
  const profile = new pprof.Profile({
    sampleType: types.map(
      ([type, unit]) => new pprof.ValueType({ type: stringTable.dedup(type), unit: stringTable.dedup(unit) }),
    ),
    sample,
    location: [...frames.values()].map(
      ({ id, lineNumber }) =>
        new pprof.Location({ id, line: [new pprof.Line({ functionId: id, line: lineNumber + 1 })] }),
    ),
    function: [...frames.values()].map(
      ({ id, functionName, url }) =>
        new pprof.Function({
          id,
          name: stringTable.dedup(functionName || '(anonymous)'),
          filename: stringTable.dedup(url),
        }),
    ),
    stringTable,
    timeNanos: BigInt(Math.round(Date.now() - durationMs)) * 1_000_000n,
    durationNanos: Math.round(durationMs * 1e6),
  });
  return await promisify(gzip)(profile.encode());
}
