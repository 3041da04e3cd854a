import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { type Client, type ClientDuplexStream, Metadata } from '@grpc/grpc-js';
import { duplexCall, type Method } from './calls.js';

/** Sends requests over one gRPC stream, which answers them in order. Any failure closes the stream. */
export class RequestStream<I extends DescMessage, O extends DescMessage> {
  isOpen = true;
  readonly #stream: ClientDuplexStream<MessageInitShape<I>, MessageShape<O>>;
  readonly #waiting: ((answer?: MessageShape<O>) => void)[] = [];

  constructor(client: Client, method: Method<I, O>) {
    this.#stream = duplexCall(client, method, new Metadata());
    this.#stream.on('data', (answer: MessageShape<O>) => this.#waiting.shift()?.(answer));
    this.#stream.on('error', () => this.close()).on('end', () => this.close());
  }

  ask(question: MessageInitShape<I>, timeoutMs: number): Promise<MessageShape<O>> {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => this.close(), timeoutMs);
      this.#waiting.push((answer) => {
        clearTimeout(timer);
        if (answer) resolve(answer);
        else reject(new Error('the stream closed before the answer came'));
      });
      this.#stream.write(question);
    });
  }

  close(): void {
    this.isOpen = false;
    this.#stream.cancel();
    for (const settle of this.#waiting.splice(0)) settle();
  }
}
