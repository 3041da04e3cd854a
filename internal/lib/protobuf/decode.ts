// The library's decoders, with room for the JSON that Praetor accepts. Each level of JSON in a Struct is two messages,
// so the library's limit of 100 would end at 50 levels. The linter forbids importing them from the library.
import * as protobuf from '@bufbuild/protobuf';
import { MAX_DEPTH } from '../config/document.js';

/** How deeply the messages in a resource's data may be nested. */
export const DATA_LIMITS = { recursionLimit: 2 * MAX_DEPTH + 8 };

/** The rest is for the messages that carry a resource, so that whatever could be stored can be read. */
export const READ_OPTIONS = { recursionLimit: DATA_LIMITS.recursionLimit + 32 };

export const fromBinary: typeof protobuf.fromBinary = (schema, bytes, options = READ_OPTIONS) =>
  protobuf.fromBinary(schema, bytes, options);

export const fromJson: typeof protobuf.fromJson = (schema, json, options) =>
  protobuf.fromJson(schema, json, { ...READ_OPTIONS, ...options });

export const fromJsonString: typeof protobuf.fromJsonString = (schema, text, options) =>
  protobuf.fromJsonString(schema, text, { ...READ_OPTIONS, ...options });
