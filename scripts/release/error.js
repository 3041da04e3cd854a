/** A failure that whoever builds the release can put right. It is printed without a stack trace. */
export class ReleaseError extends Error {}
