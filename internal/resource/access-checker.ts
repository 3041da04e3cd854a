import type { Message } from '@bufbuild/protobuf';
import { PraetorError, quote } from '../lib/errors.js';
import type { Resource, ResourceKey } from '../storage/resource.js';
import type { Authorizer, Permission } from './access.js';
import type { AccessRequest, ResourceType } from './contracts.js';
import { DEFAULT, describeKey } from './naming.js';

/** Applies the types' `authorize` and `redact` hooks for one caller. Every read and write passes through one. */
export class AccessChecker {
  /** For the system, which is allowed everything and sees everything. */
  static readonly SYSTEM = new AccessChecker(undefined);

  constructor(readonly authorizer: Authorizer | undefined) {}

  demand(
    type: ResourceType,
    access: 'read' | 'write',
    key: ResourceKey,
    data: Message | undefined,
    change?: AccessRequest<Message>['change'],
  ): void {
    if (this.#allows(type, { access, key, data, change })) return;
    throw new PraetorError('permission_denied', `Permission denied: the token may not ${access} ${describeKey(key)}`);
  }

  mayWriteStatus(type: ResourceType, key: ResourceKey, data: Message | undefined): boolean {
    const verdict = this.authorizer?.statusAccess?.({
      kind: type.id,
      namespace: key.namespace,
      name: key.name,
      access: 'write',
    });
    // A type with an `authorize` hook is not guarded by `resource` rules, so one of those can only withhold.
    if (verdict === false || (verdict && !type.authorize)) return verdict;
    return this.#allows(type, { access: 'write', key, data });
  }

  demandStatus(type: ResourceType, key: ResourceKey, data: Message | undefined): void {
    if (this.mayWriteStatus(type, key, data)) return;
    throw new PraetorError(
      'permission_denied',
      `Permission denied: the token may not write the status of ${describeKey(key)}`,
    );
  }

  mayRead(type: ResourceType, key: ResourceKey, data: Message | undefined): boolean {
    return this.#allows(type, { access: 'read', key, data });
  }

  /** The resource as the caller may see it, or undefined if the caller may not read it. */
  show(type: ResourceType, resource: Resource): Resource | undefined {
    const readable = this.#allows(type, { access: 'read', key: resource.id, data: resource.data });
    return readable ? this.redact(type, resource) : undefined;
  }

  redact(type: ResourceType, resource: Resource): Resource {
    const data = this.authorizer && type.redact?.(resource, this.authorizer);
    return data ? { ...resource, data } : resource;
  }

  #allows(type: ResourceType, request: AccessRequest<Message>): boolean {
    if (!this.authorizer) return true;
    if (type.authorize) return type.authorize(request, this.authorizer) === true;
    const { access, key } = request;
    return this.authorizer.allows({ kind: type.id, namespace: key.namespace, name: key.name, access });
  }
}

/**
 * Checks access to something that is not a resource, such as the Raft configuration. With no authorizer, everything is
 * allowed.
 */
export function demandPermission(authorizer: Authorizer | undefined, permission: Permission): void {
  if (!authorizer || authorizer.allows(permission)) return;
  const { kind, access, name, namespace, subtree } = permission;
  const what = name || subtree ? ` on ${subtree ? 'all under ' : ''}${quote(name)}` : '';
  const where = namespace && namespace !== DEFAULT ? ` in the namespace ${quote(namespace)}` : '';
  throw new PraetorError('permission_denied', `Permission denied: the token lacks ${kind} ${access}${what}${where}`);
}
