import { randomUUID } from 'node:crypto';
import { RootSchema } from '../../../gen/praetor/ca/v1/ca_pb.js';
import { type Controller, type ControllerContext, defineController, defineType } from '../../../sdk/authoring.js';

/** A fixed name, so that two leaders cannot each make one. */
const FIRST = 'first';
const LIFETIME_MS = 10 * 365 * 24 * 3_600_000;

function refuseUnless(isSystem: boolean): void {
  if (!isSystem) throw new Error('only the servers change the certificate authority');
}

/** A root of the built-in certificate authority. */
export const Root = defineType({
  group: 'ca',
  version: 'v1',
  kind: 'Root',
  schema: RootSchema,
  scope: 'cluster',
  finalizers: false,
  authorizeFirst: true,
  validate: (_, { caller }) => refuseUnless(caller.system),
  validateDelete: (_, { caller }) => refuseUnless(caller.system),
  authorize: ({ access }, authorizer) => authorizer.allows({ kind: 'operator', namespace: '', name: '', access }),
  redact: ({ data }) => ({ ...data, key: '' }),
});

/** Makes the first root, and again if a snapshot without one is restored. */
export function founder(datacenter: string): Controller {
  return defineController({
    name: 'ca/founder',
    for: Root,
    start: ({ enqueue }) => enqueue(FIRST),
    reconcile() {},
    async reconcileAbsent({ client, clock }) {
      if ((await client.list(Root)).length > 0) return;
      const { createAuthority } = await import('../../lib/x509.js');
      const trustDomain = `${randomUUID()}.consul`;
      const subject = {
        commonName: `Praetor CA ${datacenter}`,
        uris: [`spiffe://${trustDomain}`],
        now: clock.now(),
        lifetimeMs: LIFETIME_MS,
      };
      await client.write(Root, {
        name: FIRST,
        version: 0,
        data: { ...(await createAuthority(subject)), trustDomain, active: true },
      });
    },
  });
}

/** Keeps each server told of the certificates of all roots. */
export function herald(onRoots: (roots: readonly string[]) => void): Controller {
  const tell = async ({ client }: ControllerContext): Promise<void> =>
    onRoots((await client.list(Root)).map(({ data }) => data.cert));
  return defineController({
    name: 'ca/herald',
    for: Root,
    placement: 'each-server',
    workers: 1,
    reconcile: tell,
    reconcileAbsent: tell,
  });
}
