// A primary and its synchronous standby, each behind a relay that can lose a commit's reply or deliver the commit late.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { waitFor } from '../../sdk/testing.js';
import { PATIENCE_MS } from '../support/cluster.js';
import { PG_PORT, Postgres, storageIn } from '../support/postgres.js';
import { HISTORY_SECONDS } from './timeouts.js';

/** What the text of each kind of write holds. The driver sends a statement and its values in one piece. */
const WRITES = {
  append: 'previous_batch_id, data)',
  takeover: 'leased AS',
  lease: 'clock_timestamp() + length',
  checkpointEnd: 'written_at = now()',
};
const ignore = () => {};

export class ExternalPostgres {
  /** How many commits have lost their replies, and how many are still to. */
  lostReplies = 0;
  repliesToLose = 0;

  constructor(subnet) {
    this.members = [1, 2].map((n) =>
      Object.assign(new Postgres(`${subnet}.${10 + n}`, `p${n}`), {
        relay: { host: `${subnet}.${20 + n}`, port: PG_PORT },
      }),
    );
    [this.primary, this.standby] = this.members;
  }

  get serverArgs() {
    const url = this.primary.url(
      this.members.map(({ relay }) => `${relay.host}:${relay.port}`).join(),
      '?sslmode=disable',
    );
    return ['-hcl', storageIn(url, `checkpoint_interval = "500ms" history = "${HISTORY_SECONDS}s"`)];
  }

  async start(network, delays) {
    for (const member of this.members) {
      network?.attach(member);
      network?.addOwnAddress(member.relay.host);
      const relay = createServer({ noDelay: true }, (socket) => this.#relay(socket, member, delays));
      await once(relay.listen(member.relay).unref(), 'listening');
    }
    await this.primary.create();
    await this.primary.set('synchronous_standby_names', '*');
    await this.#makeStandby();
  }

  leader() {
    return this.primary;
  }

  /** The former primary is stopped first, and comes back as the standby. */
  async promote(meanwhile) {
    await this.primary.stop();
    await meanwhile();
    await this.standby.sql('SELECT pg_promote()');
    [this.primary, this.standby] = [this.standby, this.primary];
    await this.#makeStandby();
  }

  async stop() {
    await Promise.all(this.members.map((member) => member.stop()));
  }

  async #makeStandby() {
    await (await this.standby.copyFrom(this.primary, '--write-recovery-conf')).start();
    await waitFor(
      async () => (await this.primary.sql('SELECT sync_state FROM pg_stat_replication')) === 'sync',
      PATIENCE_MS,
    );
  }

  #relay(socket, { host }, delays) {
    const upstream = connect({ host, port: PG_PORT, noDelay: true }).on('error', ignore);
    let isHolding = false;
    upstream.on('close', () => socket.destroy()).pipe(socket);
    socket.on('error', ignore).on('close', () => isHolding || upstream.destroy());
    socket.on('data', (bytes) => {
      const kind = Object.keys(WRITES).find((each) => bytes.includes(WRITES[each]));
      if (isHolding) return;
      if (kind === 'append' && this.repliesToLose > 0) {
        this.repliesToLose--;
        upstream
          .unpipe(socket)
          .once('data', () => ++this.lostReplies && upstream.destroy())
          .resume();
      }
      // The connection to the database stays open, so the statement runs although its sender has gone.
      const deliver = () =>
        new Promise((resolve) => {
          if (upstream.destroyed) return resolve(false);
          upstream
            .unpipe(socket)
            .once('data', () => resolve(true) ?? upstream.destroy())
            .once('close', () => resolve(false))
            .resume();
          upstream.write(bytes);
        });
      const held = kind && delays.offerKind(kind, 'PostgreSQL', deliver);
      isHolding = Boolean(held);
      if (!held) upstream.write(bytes);
      else if (held.failsAtOnce) socket.destroy();
    });
  }
}
