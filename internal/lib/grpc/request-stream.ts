import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { fromBinary } from '../protobuf/decode.js';
import { encodeMessage } from '../protobuf/messages.js';
import type { Method } from './calls.js';
import type { Channel } from './channel.js';
import type { ClientCall } from './client-call.js';

/** Sends requests over one gRPC stream, which answers them in order. Any failure closes the stream. */
export class RequestStream<I extends DescMessage, O extends DescMessage> {
  readonly #call: ClientCall;
  readonly #waiting: ((answer?: MessageShape<O>) => void)[] = [];

  constructor(
    channel: Channel,
    private readonly method: Method<I, O>,
  ) {
    this.#call = channel.open(
      method,
      {},
      {
        message: (bytes) => {
          const answer = fromBinary<O>(method.output, bytes);
          this.#waiting.shift()?.(answer);
        },
        end: () => {
          for (const settle of this.#waiting.splice(0)) settle();
        },
      },
    );
  }

  get isOpen(): boolean {
    return !this.#call.hasEnded;
  }

  /** Call it only while the stream is open. */
  ask(question: MessageInitShape<I>, timeoutMs: number): Promise<MessageShape<O>> {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => this.#call.cancel(), timeoutMs);
      this.#waiting.push((answer) => {
        clearTimeout(timer);
        if (answer) resolve(answer);
        else reject(new Error('the stream closed before the answer came'));
      });
      this.#call.write(encodeMessage<I>(this.method.input, question));
    });
  }
}
