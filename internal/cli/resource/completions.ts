import { create } from '@bufbuild/protobuf';
import { ListRequestSchema } from '../../../gen/hashicorp/consul/resource/resource_pb.js';
import type { connectionFlags } from '../connection.js';
import type { Parsed } from '../flags.js';
import { RemoteTypes } from './remote-types.js';
import { namesOfType } from './type-names.js';

const MOST_NAMES = 500;

type Line = Parsed<typeof connectionFlags>;

/** For a command whose first argument is TYPE. */
export async function completeType({ flags, args }: Line, partial: string): Promise<string[]> {
  if (args.length > 0) return [];
  const { types } = await RemoteTypes.connect(flags);
  const names = types.flatMap((info) => {
    const [lowerCaseId = '', , kind = '', plural = ''] = namesOfType(info);
    const isUnique = types.every(({ type }) => type?.kind !== info.type?.kind || type?.group === info.type?.group);
    const fits = (name: string): boolean => name.startsWith(partial.toLowerCase());
    return [...(isUnique ? [kind, plural] : []), ...info.shortNames, lowerCaseId].find(fits) ?? [];
  });
  // Any case will do, so what has been typed stays.
  return [...new Set(names)].sort().map((name) => partial + name.slice(partial.length));
}

/** For a command whose arguments start with TYPE NAME. */
export async function completeTypeAndName(line: Line, partial: string): Promise<string[]> {
  if (line.args.length !== 1) return await completeType(line, partial);
  const remote = await RemoteTypes.connect(line.flags);
  const { type, tenancy } = remote.find(line.args[0] ?? '');
  const request = create(ListRequestSchema, { type, tenancy, namePrefix: partial, pageSize: MOST_NAMES });
  return (await remote.rpcs.list(request, {})).resources.map(({ id }) => id?.name ?? '');
}
