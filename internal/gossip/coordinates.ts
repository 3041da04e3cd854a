// Vivaldi network coordinates. Each has a height, which models the access link, and an adjustment for the error that a
// Euclidean space cannot model.
import { create } from '@bufbuild/protobuf';
import { type Coordinate, CoordinateSchema } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import { DIMENSIONS, distance, plainDistance } from '../lib/net/vivaldi.js';

const MAX_ERROR = 1.5;
const MIN_HEIGHT = 1e-5;
/** How far one sample may move the error estimate, and the position. */
const ERROR_GAIN = 0.25;
const POSITION_GAIN = 0.25;
const RESIDUALS_KEPT = 20;
const SAMPLES_KEPT = 3;
/**
 * Coordinates are pulled towards the origin to stop drift. At this distance, in seconds, the pull is one second for
 * each step.
 */
const GRAVITY_REACH = 150;

/** This member's own coordinate, and the last known coordinates of the others. */
export class Coordinates {
  own = create(CoordinateSchema, { vector: Array(DIMENSIONS).fill(0), error: MAX_ERROR, height: MIN_HEIGHT });
  readonly #others = new Map<string, { coordinate: Coordinate; samples: number[] }>();
  #residuals: number[] = [];

  constructor(private readonly random: () => number) {}

  of(name: string): Coordinate | undefined {
    return this.#others.get(name)?.coordinate;
  }

  forget(name: string): void {
    this.#others.delete(name);
  }

  /** Adjusts this member's coordinate to a measured round trip. */
  observe(name: string, other: Coordinate, seconds: number): void {
    if (!isValid(other)) return;
    // The median of the last few samples filters out a single outlier.
    const samples = [...(this.#others.get(name)?.samples ?? []), Math.max(seconds, 1e-6)].slice(-SAMPLES_KEPT);
    const measured = samples.toSorted((a, b) => a - b)[samples.length >> 1] ?? seconds;
    this.#others.set(name, { coordinate: other, samples });

    const { own } = this;
    const gap = measured - distance(own, other);
    const trust = own.error / Math.max(own.error + other.error, 1e-6);
    const error = Math.min(MAX_ERROR, own.error + ERROR_GAIN * trust * (Math.abs(gap) / measured - own.error));
    const push = POSITION_GAIN * trust * gap;
    const offset = own.vector.map((value, axis) => value - (other.vector[axis] ?? 0));
    const span = Math.hypot(...offset);
    // Two members at the same point move apart in a random direction.
    const away = span > 1e-9 ? offset : offset.map(() => this.random() - 0.5);
    const stride = push / Math.hypot(...away);
    const pull = Math.hypot(...own.vector) / GRAVITY_REACH ** 2;
    const vector = own.vector.map((value, axis) => value * (1 - pull) + stride * (away[axis] ?? 0));
    const height = Math.max(MIN_HEIGHT, own.height + (push * (own.height + other.height)) / plainDistance(own, other));

    const moved = { ...own, vector, height, error };
    this.#residuals = [...this.#residuals, measured - plainDistance(moved, other)].slice(-RESIDUALS_KEPT);
    moved.adjustment = this.#residuals.reduce((sum, residual) => sum + residual) / (2 * RESIDUALS_KEPT);
    if (isValid(moved)) this.own = moved;
  }
}

function isValid({ vector, error, adjustment, height }: Coordinate): boolean {
  return (
    vector.length === DIMENSIONS &&
    height > 0 &&
    error >= 0 &&
    [...vector, error, adjustment, height].every((n) => Math.abs(n) < 1e3)
  );
}
