// The extension points that the platform itself reads.
import type { Authorizer } from './access.js';
import type { CallContext } from './call-context.js';
import type { ResourceType, View } from './contracts.js';
import { defineExtensionPoint } from './extension.js';

/** Resolves a token to its permissions, or throws to refuse it. With none added, every caller may do anything. */
export const authorizers = defineExtensionPoint<(view: View, token: string) => Authorizer>('authorizers');

/** Says whether a namespace exists. With none added, only "default" does. */
export const namespaceSources = defineExtensionPoint<(view: View, name: string) => boolean>('namespaceSources');

/**
 * Fetches and stores what an authorizer needs to resolve a token, since an authorizer is synchronous. It is called
 * before each read and command of a caller, with a view and a context that act as the system. It must return nothing,
 * and not a promise, if there is nothing to fetch.
 */
export type TokenLoader = (token: string, view: View, system: Pick<CallContext, 'run'>) => Promise<void> | undefined;

/** See `TokenLoader`. */
export const tokenLoaders = defineExtensionPoint<TokenLoader>('tokenLoaders');

/** Gives the types that are defined by stored resources, and not by a module. Each has a `runtimeSchema`. */
export interface TypeSource {
  find(view: View, lowerCaseId: string): ResourceType | undefined;
  /** With a group, it may leave out the types of other groups. */
  list(view: View, group?: string): ResourceType[];
}

/** See `TypeSource`. There is at most one, and a server's is the module that serves `core.v1.TypeDefinition`. */
export const typeSource = defineExtensionPoint<TypeSource>('typeSource', { single: true });
