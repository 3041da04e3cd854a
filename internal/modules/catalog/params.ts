import { type Param, PraetorError, param } from '../../../sdk/authoring.js';
import type { Wanted } from './instances.js';

/** ?node-meta=KEY:VALUE, any number of times. */
const nodeMeta: Param<NonNullable<Wanted['nodeMeta']>> = (_, all) =>
  all.map((text) => {
    const colon = text.indexOf(':');
    return colon < 0 ? [text, ''] : [text.slice(0, colon), text.slice(colon + 1)];
  });

/** Ignoring these parameters would silently return a different answer than was asked for, so they are refused. */
function unsupported(what: string): Param<void> {
  return (text) => {
    if (text) throw new Error(`Praetor has no ${what}`);
  };
}

export const nodeParams = { near: param.string, 'node-meta': nodeMeta };
export const instanceParams = { ...nodeParams, tag: param.strings, peer: unsupported('cluster peering') };

export function required(what: string, name: string): string {
  if (name === '') throw new PraetorError('invalid_argument', `Missing ${what}`);
  return name;
}
