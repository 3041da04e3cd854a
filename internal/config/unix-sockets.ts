import { block, matching, one } from '../lib/config/setting.js';
import type { SocketPermissions } from '../lib/net/unix-socket.js';

const account = one(matching(/^(\w[\w.@$-]*)?$/, 'a name or a numeric ID, in quotes'), '');

export const unixSocketsSetting = block({
  user: account,
  group: account,
  mode: one(matching(/^(0?[0-7]{3})?$/, 'permissions in octal, such as "0660"'), ''),
});

export function socketPermissionsOf({ user, group, mode }: ReturnType<typeof unixSocketsSetting>): SocketPermissions {
  return { user, group, mode: Number.parseInt(mode || '600', 8) };
}
