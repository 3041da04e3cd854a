import { PraetorError } from '../lib/errors.js';
import { matchNetworks } from '../lib/net/address.js';

/** The agent's `http_config`. */
export interface PolicyOptions {
  readonly responseHeaders: ReadonlyMap<string, string>;
  readonly blockEndpoints: readonly string[];
  /** Networks in CIDR notation. With none, anyone may write. */
  readonly allowWriteFrom: readonly string[];
}

/** The operator's rules for the HTTP port. They hold for /v1, /api and Connect alike, and the one on writes for gRPC too. */
export class Policy {
  /** For every response: names and values by turns. */
  readonly headers: readonly string[];
  readonly #mayWrite: ((address: string) => boolean) | undefined;

  constructor(private readonly options: PolicyOptions) {
    this.headers = [...options.responseHeaders].flat();
    this.#mayWrite = options.allowWriteFrom.length > 0 ? matchNetworks(options.allowWriteFrom) : undefined;
  }

  /** Takes the decoded path, or an escape would get round a block. */
  checkPath(path: string): void {
    if (this.options.blockEndpoints.some((prefix) => path.startsWith(prefix))) {
      throw new PraetorError('permission_denied', 'Endpoint is blocked by agent configuration');
    }
  }

  checkWrite(socket: { readonly remoteAddress?: string | undefined }): void {
    if (this.#mayWrite && !this.#mayWrite(socket.remoteAddress ?? '')) {
      throw new PraetorError(
        'permission_denied',
        'Access is restricted: this address is not in http_config.allow_write_http_from',
      );
    }
  }
}
