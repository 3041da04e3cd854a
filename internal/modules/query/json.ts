import { create } from '@bufbuild/protobuf';
import { type PreparedQuery, PreparedQuerySchema } from '../../../gen/praetor/query/v1/query_pb.js';
import { type Json, type Resource, type Shape, shape } from '../../../sdk/authoring.js';
import { invalid } from '../../lib/errors.js';
import { orNull } from '../../lib/json/exact.js';
import { converted, uint32 } from '../../lib/json/shape.js';
import { echoed, noPeer, oneOf, partition } from '../catalog/index.js';

const { string, boolean, list, map, object } = shape;

const TEMPLATE_TYPE = 'name_prefix_match';

const noSamenessGroup: Shape<void> = (value, path) => {
  if (string(value, path) !== '') throw invalid(`${path}: Praetor has no sameness groups`);
};

export const queryShape = converted(
  object({
    ID: string,
    Name: string,
    Session: string,
    Token: string,
    Template: object({ Type: string, Regexp: string, RemoveEmptyTags: boolean }),
    Service: object({
      Service: string,
      Namespace: string,
      Partition: partition,
      Peer: noPeer,
      SamenessGroup: noSamenessGroup,
      Failover: object({
        NearestN: uint32,
        Datacenters: list(string),
        Targets: list(object({ Datacenter: string, Namespace: string, Partition: partition, Peer: noPeer })),
      }),
      OnlyPassing: boolean,
      IgnoreCheckIDs: list(string),
      Near: string,
      Tags: list(string),
      NodeMeta: map(string),
      ServiceMeta: map(string),
      Connect: boolean,
    }),
    DNS: object({ TTL: string }),
    CreateIndex: echoed,
    ModifyIndex: echoed,
  }),
  ({ ID, Name, Session, Token, Template, Service, DNS }) => {
    oneOf('Template.Type', Template.Type, ['', TEMPLATE_TYPE]);
    const data = create(PreparedQuerySchema, {
      name: Name,
      session: Session,
      token: Token,
      template: Template.Type ? { regexp: Template.Regexp, removeEmptyTags: Template.RemoveEmptyTags } : undefined,
      service: {
        service: Service.Service,
        namespace: Service.Namespace,
        onlyPassing: Service.OnlyPassing,
        ignoreCheckIds: Service.IgnoreCheckIDs,
        near: Service.Near,
        tags: Service.Tags,
        nodeMeta: Service.NodeMeta,
        serviceMeta: Service.ServiceMeta,
        connect: Service.Connect,
        failoverNearestN: Service.Failover.NearestN,
        failoverDatacenters: Service.Failover.Datacenters,
        failoverTargets: Service.Failover.Targets.map((each) => ({
          datacenter: each.Datacenter,
          namespace: each.Namespace,
        })),
      },
      dnsTtl: DNS.TTL,
    });
    return { id: ID, data };
  },
);

export function queryJson({ id, data, createIndex, modifyIndex }: Resource<PreparedQuery>): Json {
  const { template, service } = data;
  const targets = service?.failoverTargets.map((each) => ({ Datacenter: each.datacenter, Namespace: each.namespace }));
  return {
    ID: id.name,
    Name: data.name,
    Session: data.session,
    Token: data.token,
    Template: {
      Type: template ? TEMPLATE_TYPE : '',
      Regexp: template?.regexp ?? '',
      RemoveEmptyTags: template?.removeEmptyTags ?? false,
    },
    Service: service && {
      Service: service.service,
      Namespace: service.namespace || undefined,
      Failover: {
        NearestN: service.failoverNearestN,
        Datacenters: orNull(service.failoverDatacenters),
        Targets: targets?.length ? targets : undefined,
      },
      OnlyPassing: service.onlyPassing,
      IgnoreCheckIDs: orNull(service.ignoreCheckIds),
      Near: service.near,
      Tags: orNull(service.tags),
      NodeMeta: orNull(service.nodeMeta),
      ServiceMeta: orNull(service.serviceMeta),
      Connect: service.connect,
    },
    DNS: { TTL: data.dnsTtl },
    CreateIndex: createIndex,
    ModifyIndex: modifyIndex,
  };
}
