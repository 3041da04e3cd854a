import type { Layout, System, SystemName } from './systems.js';

/** Requests in flight, in every workload. */
export const CONCURRENCY = 64;
export const VALUE_BYTES = 256;

export interface Sample {
  readonly value: number;
  readonly p50Ms?: number;
  readonly p99Ms?: number;
}

/** Any error answer must make `measure` throw. */
export interface Workload extends Layout {
  /** More is better for a rate, less for the others. */
  readonly unit: '/s' | 'ms' | 'MB' | '% of a core';
  readonly peers: readonly SystemName[];
  /** A program that must be on PATH. */
  readonly needs?: string;
  prepare?(system: System): Promise<void>;
  /** Stops what `prepare` has started. */
  finish?(): Promise<void>;
  measure(system: System, seconds: number): Promise<Sample>;
}

export function quantile(values: readonly number[], fraction: number): number {
  return values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * fraction)] ?? Number.NaN;
}

export function withLatencies(value: number, latenciesMs: readonly number[]): Sample {
  return { value, p50Ms: quantile(latenciesMs, 0.5), p99Ms: quantile(latenciesMs, 0.99) };
}
