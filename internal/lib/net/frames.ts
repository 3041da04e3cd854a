/** A message with its length in front, as `framesOf` reads it. */
export function withLength(message: Uint8Array, lengthBytes = 4): Buffer {
  const frame = Buffer.allocUnsafe(lengthBytes + message.length);
  frame.writeUIntBE(message.length, 0, lengthBytes);
  frame.set(message, lengthBytes);
  return frame;
}

/** Cuts a stream into the messages that `withLength` made. */
export async function* framesOf(
  stream: AsyncIterable<Uint8Array>,
  maxBytes: number,
  lengthBytes = 4,
): AsyncGenerator<Buffer> {
  let chunks: Uint8Array[] = [];
  let held = 0;
  let needed = lengthBytes;
  for await (const chunk of stream) {
    chunks.push(chunk);
    held += chunk.length;
    if (held < needed) continue;
    let rest = Buffer.concat(chunks);
    for (;;) {
      needed = lengthBytes + (rest.length < lengthBytes ? 0 : rest.readUIntBE(0, lengthBytes));
      if (needed > lengthBytes + maxBytes) throw new Error(`a message is longer than ${maxBytes} bytes`);
      if (rest.length < needed) break;
      yield rest.subarray(lengthBytes, needed);
      rest = rest.subarray(needed);
    }
    [chunks, held] = [[rest], rest.length];
  }
  if (held > 0) throw new Error('the last message is cut short');
}
