import type { Controller } from '../internal/controller/controller.js';
import type { Job } from '../internal/controller/job.js';
import type { Route } from '../internal/gateway/route.js';
import type { Command, Query, Reaction, ResourceType } from '../internal/resource/contracts.js';
import type { Extension } from '../internal/resource/extension.js';
import type { SecondaryHooks, TypeSource } from '../internal/resource/registry.js';
import type { Procedure } from '../internal/resource/servers.js';

/** One feature, whole. */
export interface Module {
  readonly types?: readonly ResourceType[];
  readonly commands?: readonly Command[];
  readonly queries?: readonly Query[];
  readonly reactions?: readonly Reaction[];
  readonly controllers?: readonly Controller[];
  /** @internal */
  readonly jobs?: readonly Job[];
  /** @internal */
  readonly procedures?: readonly Procedure[];
  /** @internal */
  readonly secondary?: SecondaryHooks | undefined;
  /** @internal */
  readonly typeSource?: TypeSource;
  readonly routes?: readonly Route[];
  readonly extensions?: readonly Extension[];
}

/** Defines a module. Hand it to `startServer` to have it run. */
export function defineModule(module: Module): Module {
  return module;
}
