// Declarations of the CA's procedures, for their callers. A server registers the implementations.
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

/** Creates the first root, if there is none. No root is created until the mesh is used. */
export const establish = declared('ca.establish', EmptySchema, pb.TrustSchema);
export const configure = declared('ca.configure', pb.ConfigChangeSchema, EmptySchema);
export const signLeaf = declared('ca.sign-leaf', pb.SignLeafRequestSchema, pb.SignLeafResponseSchema);
/** The primary datacenter cross-signs a secondary datacenter's root. */
export const delegate = declared('ca.delegate', pb.CertificatesSchema, pb.DelegationSchema);
