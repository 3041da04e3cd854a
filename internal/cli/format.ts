import { invalid } from '../lib/errors.js';
import { flag } from './flags.js';

export const formatFlag = flag.string('FORMAT', '"pretty" (the default) or "json"');

export function wantsJson(format = 'pretty'): boolean {
  if (format !== 'pretty' && format !== 'json') throw invalid('-format must be "pretty" or "json"');
  return format === 'json';
}
