import type { Socket } from 'node:net';

/** Counts the connections of each address. */
export class ConnectionLimit {
  readonly #open = new Map<string | undefined, number>();

  /** False if the socket's address already has `most` connections. With 0 or less there is no limit. */
  admits(socket: Socket, most: number): boolean {
    const client = socket.remoteAddress;
    const count = this.#open.get(client) ?? 0;
    if (most > 0 && count >= most) return false;
    this.#open.set(client, count + 1);
    socket.once('close', () => {
      const left = (this.#open.get(client) ?? 1) - 1;
      if (left > 0) this.#open.set(client, left);
      else this.#open.delete(client);
    });
    return true;
  }
}
