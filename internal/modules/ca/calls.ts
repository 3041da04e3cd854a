// The authority's procedures, as their callers know them. A server gives each its work.
import type { DescMessage } from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import * as pb from '../../../gen/praetor/ca/v1/ca_pb.js';
import { PraetorError, type Procedure } from '../../../sdk/authoring.js';

export function refuseAsDisabled(): never {
  throw new PraetorError('unknown', 'Connect must be enabled in order to use this endpoint');
}

function declared<I extends DescMessage, O extends DescMessage>(name: string, input: I, output: O): Procedure<I, O> {
  return { name, input, output, run: async () => refuseAsDisabled() };
}

/** Has the first root made, if there is none. Nothing is made until the mesh is used. */
export const establish = declared('ca.establish', EmptySchema, pb.TrustSchema);
export const configure = declared('ca.configure', pb.ConfigChangeSchema, EmptySchema);
export const signLeaf = declared('ca.sign-leaf', pb.SignLeafRequestSchema, pb.SignLeafResponseSchema);
/** The primary datacenter vouches for a secondary's root. */
export const delegate = declared('ca.delegate', pb.CertificatesSchema, pb.DelegationSchema);
