/** After its watch breaks, or between two reads of a load, a server is expected to go on within this time. */
const RESUME_WITHIN_MS = 10_000;

/** Tracks the oldest revision that one server still needs, so that etcd's history is compacted only below it. */
export class RevisionsInUse {
  readonly #reads = new Set<{ readonly revision: bigint }>();
  #watches = 0;
  /** The revision that the server is loading at, or up to which it has processed its watch's events. */
  #position: bigint | undefined;
  #activeAt = 0;

  constructor(private readonly now = (): number => performance.now()) {}

  /** Absent if the server neither loads nor follows, as when its member is down. */
  get oldest(): bigint | undefined {
    const isActive = this.#watches + this.#reads.size > 0 || this.now() - this.#activeAt < RESUME_WITHIN_MS;
    let oldest = isActive ? this.#position : undefined;
    for (const { revision } of this.#reads) if (oldest === undefined || revision < oldest) oldest = revision;
    return oldest;
  }

  /** Notes a read at a past revision, or at 0 for the present. Returns the function that ends it. */
  beginRead(revision: bigint): () => void {
    if (revision === 0n) return () => {};
    const read = { revision };
    // With no watch open this is a load, which makes more reads at its revision and then watches from there.
    if (this.#watches === 0) this.#position = revision;
    this.#reads.add(read);
    return () => {
      this.#reads.delete(read);
      this.#activeAt = this.now();
    };
  }

  beginWatch(startRevision: bigint): void {
    this.#watches++;
    this.#position = startRevision - 1n;
  }

  /** The watcher has finished with all events up to this revision. */
  advance(revision: bigint): void {
    this.#position = revision;
  }

  endWatch(): void {
    this.#watches--;
    this.#activeAt = this.now();
  }
}
