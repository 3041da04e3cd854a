export const DIMENSIONS = 8;

/** A network coordinate. All its distances are in seconds. */
interface Place {
  readonly vector: readonly number[];
  readonly adjustment: number;
  readonly height: number;
}

/** The round trip that two coordinates predict. */
export function distance(a: Place, b: Place): number {
  const plain = plainDistance(a, b);
  const adjusted = plain + a.adjustment + b.adjustment;
  return adjusted > 0 ? adjusted : plain;
}

export function plainDistance(a: Place, b: Place): number {
  return Math.hypot(...a.vector.map((value, axis) => value - (b.vector[axis] ?? 0))) + a.height + b.height;
}
