const LENGTH_BYTES = 4;

/** A message with its length in front, as `framesOf` reads it. */
export function withLength(message: Uint8Array): Buffer {
  const frame = Buffer.allocUnsafe(LENGTH_BYTES + message.length);
  frame.writeUInt32BE(message.length);
  frame.set(message, LENGTH_BYTES);
  return frame;
}

/** Cuts a stream into the messages that `withLength` made. */
export async function* framesOf(stream: AsyncIterable<Uint8Array>, maxBytes: number): AsyncGenerator<Buffer> {
  let chunks: Uint8Array[] = [];
  let held = 0;
  let needed = LENGTH_BYTES;
  for await (const chunk of stream) {
    chunks.push(chunk);
    held += chunk.length;
    if (held < needed) continue;
    let rest = Buffer.concat(chunks);
    for (;;) {
      needed = LENGTH_BYTES + (rest.length < LENGTH_BYTES ? 0 : rest.readUInt32BE());
      if (needed > LENGTH_BYTES + maxBytes) throw new Error(`a message is longer than ${maxBytes} bytes`);
      if (rest.length < needed) break;
      yield rest.subarray(LENGTH_BYTES, needed);
      rest = rest.subarray(needed);
    }
    [chunks, held] = [[rest], rest.length];
  }
  if (held > 0) throw new Error('the last message is cut short');
}
