// Field violations in the forms that gRPC, Connect and /api carry them in.
import { BadRequestSchema, StatusSchema } from '../../../gen/praetor/errors/v1/details_pb.js';
import { type PraetorError, shortened, type Violation } from '../../lib/errors.js';
import { fromBinary } from '../../lib/protobuf/decode.js';
import { encodeMessage } from '../../lib/protobuf/messages.js';
import { RPC_CODES } from './status-codes.js';

const BAD_REQUEST = 'google.rpc.BadRequest';
export const GRPC_DETAILS_KEY = 'grpc-status-details-bin';
export const VIOLATIONS_HEADER = 'X-Praetor-Violations';
/** gRPC clients take 8 KiB of trailers, and proxies often no more of headers. */
const MOST_BYTES = 2500;

/** As Connect has them. */
interface Detail {
  readonly type: string;
  readonly value: Uint8Array;
}

export function detailsOf(error: PraetorError): Detail[] {
  const fieldViolations = bounded(error);
  return fieldViolations.length > 0
    ? [{ type: BAD_REQUEST, value: encodeMessage(BadRequestSchema, { fieldViolations }) }]
    : [];
}

export function violationsIn(details: readonly object[]): Violation[] {
  return (details as Partial<Detail>[])
    .flatMap(({ type, value }) =>
      type === BAD_REQUEST && value ? fromBinary(BadRequestSchema, value).fieldViolations : [],
    )
    .map(({ field, description }) => ({ field, description }));
}

/** The value of gRPC's trailer, if the error has violations. */
export function grpcDetailsOf(error: PraetorError): Buffer | undefined {
  const details = detailsOf(error).map(({ type, value }) => ({ typeUrl: `type.googleapis.com/${type}`, value }));
  return details.length > 0
    ? encodeMessage(StatusSchema, { code: RPC_CODES[error.code], message: error.message, details })
    : undefined;
}

/** An error's body on /api is plain text, so its violations go in a header, as JSON in ASCII. */
export function violationsHeaderOf(error: PraetorError): Record<string, string> {
  const violations = bounded(error);
  const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return violations.length > 0 ? { [VIOLATIONS_HEADER]: JSON.stringify(violations).replace(/[^ -~]/g, escaped) } : {};
}

function bounded({ violations, message }: PraetorError): Violation[] {
  // The trailer repeats the message, so one that is very long leaves no room.
  let bytes = Math.max(0, Buffer.byteLength(message) - 1000);
  return violations
    .map(({ field, description }) => ({
      field: shortened(field, 200).toWellFormed(),
      description: shortened(description, 300).toWellFormed(),
    }))
    .filter(({ field, description }) => {
      bytes += 32 + Buffer.byteLength(field + description);
      return bytes <= MOST_BYTES;
    });
}
