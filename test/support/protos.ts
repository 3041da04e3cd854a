import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { scratchDirectory } from './server.js';

/** Returns the path of a new file. */
export function fileWith(name, text) {
  const path = join(scratchDirectory(), name);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
  return path;
}

export const WIDGET = `
  string colour = 1 [(buf.validate.field).string.min_len = 3];
  uint64 size = 2;
  repeated Part parts = 3;
  message Part { string name = 1; }`;

/** A schema with the message shop.v1.Widget. */
export const widgetProto = (fields = WIDGET) =>
  fileWith(
    'widget.proto',
    `syntax = "proto3"; package shop.v1;\nimport "buf/validate/validate.proto";\nmessage Widget { ${fields} }`,
  );
