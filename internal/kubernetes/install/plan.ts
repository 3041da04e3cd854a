// What the Helm chart asks `praetor kubernetes init` to set up.
import { shape } from '../../lib/json/shape.js';

const { string, boolean, list, optional, object } = shape;

/** One key of a Secret. */
const place = object({ secretName: string, secretKey: string });

export const planShape = object({
  gossipKey: optional(place),
  tls: optional(
    object({
      caCert: place,
      caKey: place,
      /** Both are then in one Secret. */
      createsCa: boolean,
      serverCert: optional(object({ secretName: string, dnsNames: list(string), addresses: list(string) })),
    }),
  ),
  acl: optional(
    object({
      bootstrapToken: place,
      /** Each has a policy and a Secret of its name. `agentSetting` is the key of `acl.tokens` that it is for, if any. */
      tokens: list(object({ name: string, rules: string, agentSetting: string })),
    }),
  ),
});

export type Plan = ReturnType<typeof planShape>;
export type Place = ReturnType<typeof place>;
