import type { Request } from './request.js';

/** It throws or rejects to refuse the request. It returns a promise only if it has to wait for something. */
export type Handler = (request: Request) => Promise<void> | undefined;

/** One concern that all requests share. It is called once, when the chain is built. */
export type Filter = (next: Handler) => Handler;
