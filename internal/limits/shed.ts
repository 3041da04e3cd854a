import { PraetorError } from '../lib/errors.js';

/** A request was refused because of overload. It had no effect, so even a write can be retried. */
export class Shed extends PraetorError {
  constructor(couldAnotherServe: boolean, message: string) {
    super(couldAnotherServe ? 'resource_exhausted' : 'unavailable', message);
  }
}
