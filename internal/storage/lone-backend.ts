import { PraetorError } from '../lib/errors.js';
import type { Standing } from './backend.js';

const ALWAYS_LEADING: Standing = { leading: true, leaderKnown: true, lastContactMs: 0 };

/** The clustering half of a backend that has only one server: it always leads, so it is never behind. */
export abstract class LoneBackend {
  standing(): Standing {
    return ALWAYS_LEADING;
  }

  barrier(): Promise<void> {
    return Promise.resolve();
  }

  forward(): Promise<Uint8Array> {
    return Promise.reject(new PraetorError('internal', 'a lone server has nobody to forward to'));
  }
}
