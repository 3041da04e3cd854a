import { PraetorError } from '../lib/errors.js';

/** A refusal for want of capacity. Nothing was done, so even a write can be sent again. */
export class Shed extends PraetorError {
  constructor(couldAnotherServe: boolean, message: string) {
    super(couldAnotherServe ? 'resource_exhausted' : 'unavailable', message);
  }
}
