import { PraetorError } from '../../sdk/index.js';

/** Backends in one process that follow one leader, for what the platform does on a follower. */
export class LinkedBackends {
  members = [];
  leader;
  rows = new Map();

  /** The first to open leads. A member that is `lagging` takes batches only at a barrier. */
  add() {
    const member = {
      lagging: false,
      pending: [],
      catchUp: () => {
        for (const batch of member.pending.splice(0)) member.replica.apply(batch);
      },
      open: async (replica) => {
        member.replica = replica;
        this.leader ??= member;
        this.members.push(member);
        await member.reload();
      },
      reload: () => {
        member.pending = [];
        return member.replica.load([Array.from(this.rows, ([key, value]) => ({ key, value }))]);
      },
      commit: async (batch) => {
        if (this.leader !== member) throw new PraetorError('unavailable', 'not the leader');
        for (const { key, value } of batch.flatMap(({ writes }) => writes)) {
          if (value) this.rows.set(key, value);
          else this.rows.delete(key);
        }
        if (batch.length > 0) member.replica.apply(batch);
        for (const other of this.members.filter((each) => each !== member)) {
          other.pending.push(batch.map(({ index, writes }) => ({ index, writes })));
          if (!other.lagging) other.catchUp();
        }
      },
      barrier: (consistency) => (consistency === 'stale' ? undefined : Promise.resolve(member.catchUp())),
      standing: () => ({
        leading: this.leader === member,
        leaderKnown: true,
        lastContactMs: member.lagging ? 7000 : 0,
      }),
      forward: (command) => this.leader.replica.serve(command).finally(member.catchUp),
      close: async () => {},
    };
    return member;
  }

  elect(member) {
    const former = this.leader;
    member.catchUp();
    this.leader = member;
    for (const each of [former, member]) each.replica.leadershipChanged();
  }
}
