export interface Reference {
  readonly ID: string;
  readonly Name?: string;
}

/** A token, a policy or a role. */
export interface AclObject {
  readonly ID?: string;
  readonly AccessorID?: string;
  readonly SecretID?: string;
  readonly Name?: string;
  readonly Description?: string;
  readonly Rules?: string;
  readonly Policies?: readonly Reference[] | null;
  readonly Roles?: readonly Reference[] | null;
  readonly ServiceIdentities?: readonly { ServiceName: string }[] | null;
  readonly NodeIdentities?: readonly { NodeName: string }[] | null;
  readonly TemplatedPolicies?: readonly { TemplateName: string; TemplateVariables?: { Name: string } }[] | null;
  readonly Datacenters?: readonly string[] | null;
  readonly AuthMethod?: string;
  readonly Local?: boolean;
  readonly ExpirationTime?: string;
  readonly CreateTime?: string;
  readonly ModifyIndex?: number;
}

export interface Kind {
  readonly one: 'token' | 'policy' | 'role';
  /** Also the name of its page. */
  readonly many: string;
  readonly title: 'Tokens' | 'Policies' | 'Roles';
  readonly links: readonly Kind[];
}

export const POLICY: Kind = { one: 'policy', many: 'policies', title: 'Policies', links: [] };
export const ROLE: Kind = { one: 'role', many: 'roles', title: 'Roles', links: [POLICY] };
export const TOKEN: Kind = { one: 'token', many: 'tokens', title: 'Tokens', links: [POLICY, ROLE] };

export function idOf({ AccessorID, ID }: AclObject): string {
  return AccessorID ?? ID ?? '';
}

export function linksOf(object: AclObject, to: Kind): readonly Reference[] {
  return (to === POLICY ? object.Policies : object.Roles) ?? [];
}

export function identitiesOf({ ServiceIdentities, NodeIdentities, TemplatedPolicies }: AclObject): string[] {
  return [
    ...(ServiceIdentities ?? []).map(({ ServiceName }) => `service ${ServiceName}`),
    ...(NodeIdentities ?? []).map(({ NodeName }) => `node ${NodeName}`),
    ...(TemplatedPolicies ?? []).map((each) => `${each.TemplateName} ${each.TemplateVariables?.Name ?? ''}`.trim()),
  ];
}
