import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf';
import { orInvalid } from '../lib/errors.js';
import { parseJson } from '../lib/json/exact.js';
import type { Shape } from '../lib/json/shape.js';
import { decodeText } from '../lib/text.js';
import type { Call } from '../resource/access.js';
import type { Command, View } from '../resource/contracts.js';
import type { ExtensionPoint } from '../resource/extension.js';
import { Footprint } from '../resource/footprint.js';
import type { Platform } from '../resource/platform.js';
import type { RouteRequest } from './route.js';

/** What a handler route works with. */
export class PlatformRequest implements RouteRequest {
  /** Set once the handler has read the state, since its answer then reports on the leader. */
  footprint: Footprint | undefined;

  constructor(
    private readonly platform: Platform,
    readonly call: Call,
    readonly body: Uint8Array,
  ) {}

  get stale(): boolean {
    return this.call.consistency === 'stale';
  }

  json<T>(shape: Shape<T>): T {
    return orInvalid('Request decode failed', () => shape(parseJson(decodeText(this.body), 'body'), 'body'));
  }

  run<I extends DescMessage, O extends DescMessage>(
    command: Command<I, O>,
    input: MessageInitShape<I>,
  ): Promise<MessageShape<O>> {
    return this.platform.run(command, input, this.call);
  }

  read<T>(query: (view: View) => T): Promise<T> {
    this.footprint ??= new Footprint();
    return this.platform.read(query, this.call, this.footprint);
  }

  extensions<T>(point: ExtensionPoint<T>): readonly T[] {
    return this.platform.registry.extensions(point);
  }
}
