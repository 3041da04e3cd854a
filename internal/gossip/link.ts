import { create, type MessageInitShape } from '@bufbuild/protobuf';
import { type Member, type Packet, PacketSchema } from '../../gen/praetor/gossip/v1/gossip_pb.js';
import type { Endpoint, Environment } from './environment.js';
import type { MemberList } from './member-list.js';

type Body = MessageInitShape<typeof PacketSchema>['body'];

/** Sends one pool's packets, and adds pending broadcasts to each. */
export class Link {
  constructor(
    readonly pool: string,
    private readonly memberList: MemberList,
    private readonly environment: Environment,
  ) {}

  packet(body: Body, news: Member[] = []): Packet {
    return create(PacketSchema, { pool: this.pool, sender: this.memberList.self.name, news, body });
  }

  /** `urgent` holds updates that this receiver must get, whatever else is in the broadcast queue. */
  send(to: Endpoint, body: Body, urgent: Member[] = []): void {
    const { memberList, environment } = this;
    const limit = environment.timing.retransmitMult * Math.ceil(Math.log10(memberList.activeCount + 1));
    const news = urgent.length > 0 ? urgent : memberList.broadcasts.take(limit);
    if (body || news.length > 0) environment.transport.send(to, this.packet(body, news));
  }
}
