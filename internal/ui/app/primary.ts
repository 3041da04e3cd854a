import { stringifyJson } from '../../lib/json/exact.js';
import { scope } from './address.js';
import { ApiError, read } from './api.js';
import { connection } from './stream/link.js';

type Indexed = { readonly ModifyIndex?: number };

/**
 * The value of ?cas for an object that the primary datacenter holds. A secondary's copy has indexes of its own, so this
 * finds the primary's, provided that the two have the same content.
 */
export async function casInPrimary(target: string, shown: Indexed | undefined, cas: number): Promise<number> {
  const { datacenter, primaryDatacenter: dc } = connection.value.heartbeat ?? {};
  if (cas === 0 || !dc || (scope().dc || datacenter) === dc) return cas;
  const original = await read<Indexed>(target, { dc });
  const contentOf = (item: Indexed | undefined): string => stringifyJson({ ...item, CreateIndex: 0, ModifyIndex: 0 });
  if (cas !== shown?.ModifyIndex || contentOf(original) !== contentOf(shown))
    throw new ApiError(409, 'it has been changed');
  return original?.ModifyIndex ?? cas;
}
