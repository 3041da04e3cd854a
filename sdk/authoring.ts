// All that a module needs, and all that the built-in modules may import of the platform.
export { Condition_State as ConditionState } from '../gen/hashicorp/consul/resource/resource_pb.js';
export { condition, findCondition } from '../internal/controller/conditions.js';
export {
  type Controller,
  type ControllerContext,
  defineController,
  type ReconcileContext,
  watching,
} from '../internal/controller/controller.js';
export { setFinalizer } from '../internal/controller/finalizers.js';
export { startQueue } from '../internal/controller/keyed-queue.js';
export { type ReconcileResult, requeueAfter, requeueAt, terminal } from '../internal/controller/result.js';
export { defineRunnable, type Runnable } from '../internal/controller/runnable.js';
export { listReply } from '../internal/gateway/list-reply.js';
export { type Param, param } from '../internal/gateway/params.js';
export type { Reply } from '../internal/gateway/reply.js';
export { defineQueryRoute, defineRoute, type Route, type RouteRequest } from '../internal/gateway/route.js';
export type { Steps } from '../internal/lib/async/steps.js';
export { type ErrorCode, PraetorError } from '../internal/lib/errors.js';
export type { Json } from '../internal/lib/json/exact.js';
export { type JsonList, joinedList, jsonList } from '../internal/lib/json/list.js';
export { type Shape, shape } from '../internal/lib/json/shape.js';
export { protoComments } from '../internal/lib/protobuf/comments.js';
export type { Logger } from '../internal/lib/telemetry/logger.js';
export type { Clock } from '../internal/lib/time/clock.js';
export type { Authorizer, Caller, Permission } from '../internal/resource/access.js';
export type { CallContext, Procedure, ProcedureContext } from '../internal/resource/call-context.js';
export type { Client } from '../internal/resource/client.js';
export type {
  Command,
  Derivation,
  HookContext,
  Query,
  ResourceType,
  Target,
  Transaction,
  View,
} from '../internal/resource/contracts.js';
export {
  conversionFrom,
  defineCommand,
  defineProcedure,
  defineQuery,
  defineReaction,
  defineType,
} from '../internal/resource/define.js';
export { ResourceEvent } from '../internal/resource/event-type.js';
export { defineExtensionPoint, type ExtensionPoint } from '../internal/resource/extension.js';
export {
  authorizers,
  namespaceSources,
  type TokenLoader,
  type TypeSource,
  tokenLoaders,
  typeSource,
} from '../internal/resource/extension-points.js';
export { isDeleting } from '../internal/resource/finalizers.js';
export { retryOnConflict } from '../internal/resource/retry.js';
export { readStatus } from '../internal/resource/typed-status.js';
export { TypeStorage } from '../internal/resource/versions/type-storage.js';
export type { WatchEvent } from '../internal/resource/watch-events.js';
export type { Resource, ResourceId, ResourceKey } from '../internal/storage/resource.js';
export { defineModule, type Module } from './module.js';
