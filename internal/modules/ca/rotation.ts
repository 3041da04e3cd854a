// Creates and rotates roots, and deletes old roots once no unexpired certificate depends on them.

import { EmptySchema } from '@bufbuild/protobuf/wkt';
import * as pb from '../../../gen/praetor/ca/v1/ca_pb.js';
import { defineCommand, defineController, PraetorError, requeueAt } from '../../../sdk/authoring.js';
import { activeRoot, CONFIG, Config, digest, Root } from './root.js';

export const AGENT_LIFETIME_MS = 72 * 3_600_000;

export const rotate = defineCommand({
  name: 'ca.rotate',
  input: pb.RotationSchema,
  output: EmptySchema,
  run(tx, { root, config, replaces }) {
    if (!tx.caller.system)
      throw new PraetorError('permission_denied', 'Permission denied: only a server changes the roots');
    const active = activeRoot(tx);
    if ((active?.data.cert ?? '') !== replaces)
      throw new PraetorError('aborted', 'the active root has just been changed by another');
    if (active && root && root.cert !== active.data.cert) {
      const lifetimes = [AGENT_LIFETIME_MS, config?.leafTtlMs ?? 0, tx.get(Config, CONFIG)?.data.leafTtlMs ?? 0];
      const trustedUntil = tx.now.getTime() + 2 * Math.max(...lifetimes);
      // The old root signs nothing more, so its private key, or its token for Vault, is deleted at once.
      tx.write(Root, {
        name: active.id.name,
        data: { ...active.data, key: '', vault: undefined, active: false, trustedUntil },
      });
    }
    if (root) tx.write(Root, { name: digest([root.cert]), data: root });
    if (config) tx.write(Config, { name: CONFIG, data: config });
    return {};
  },
});

export const rootReaper = defineController({
  name: 'ca/reaper',
  for: Root,
  async reconcile({ resource: { id, version, data }, client, clock }) {
    if (data.active) return undefined;
    if (data.trustedUntil > clock.now().getTime()) return requeueAt(new Date(data.trustedUntil));
    return await client.delete(Root, { ...id, version });
  },
});
