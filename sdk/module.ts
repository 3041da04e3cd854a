import type { Controller } from '../internal/controller/controller.js';
import type { Runnable } from '../internal/controller/runnable.js';
import type { Route } from '../internal/gateway/route.js';
import type { Procedure } from '../internal/resource/call-context.js';
import type { Command, Query, Reaction, ResourceType } from '../internal/resource/contracts.js';
import type { Extension } from '../internal/resource/extension.js';

/** One feature: its types, commands, routes, controllers and so on. The built-in features are modules too. */
export interface Module {
  readonly types?: readonly ResourceType[];
  readonly commands?: readonly Command[];
  readonly queries?: readonly Query[];
  readonly procedures?: readonly Procedure[];
  readonly reactions?: readonly Reaction[];
  readonly controllers?: readonly Controller[];
  readonly runnables?: readonly Runnable[];
  readonly routes?: readonly Route[];
  readonly extensions?: readonly Extension[];
}

/** Defines a module. Hand it to `startServer` to have it run. */
export function defineModule(module: Module): Module {
  return module;
}
