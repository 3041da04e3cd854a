import { block, blocks, boolean, duration, integer, matching, one, string, unused } from '../lib/config/setting.js';
import { invalid, quote } from '../lib/errors.js';
import type { Rotation } from '../lib/files/rotating-file.js';

const DAY_MS = 24 * 3_600_000;

export const auditSetting = block({
  enabled: one(boolean, false),
  rpc_enabled: unused(true),
  sink: blocks(
    block({
      type: one(matching(/^file$/, '"file"')),
      format: one(matching(/^json$/, '"json"')),
      delivery_guarantee: one(matching(/^best-effort$/, '"best-effort"')),
      path: one(string),
      mode: one(matching(/^0?[0-7]{3}$/, 'permissions in octal, such as "0640"'), '0600'),
      rotate_duration: one(duration),
      rotate_bytes: one(integer(0), 0),
      rotate_max_files: one(integer(0), 0),
    }),
  ),
});

/** None if the audit log is off. */
export function sinksOf({ enabled, sink }: ReturnType<typeof auditSetting>): Rotation[] {
  if (!enabled) return [];
  if (sink.size === 0) throw invalid('audit needs a sink, as in: sink "main" { path = "audit.json" }');
  return [...sink].map(([name, given]) => {
    if (!given.path) throw invalid(`the audit sink ${quote(name)} needs a path`);
    return {
      path: given.path,
      mode: Number.parseInt(given.mode, 8),
      rotateMs: given.rotate_duration ?? (given.rotate_bytes ? Number.POSITIVE_INFINITY : DAY_MS),
      rotateBytes: given.rotate_bytes || Number.POSITIVE_INFINITY,
      keptFiles: given.rotate_max_files || Number.POSITIVE_INFINITY,
    };
  });
}
