// ACL objects and namespaces have routes of one form, and so share their pages.
import type { JsonObject } from '../../../../lib/json/exact.js';
import type { FieldSpec } from '../../parts/field.js';
import type { Values } from '../../session.js';

export interface Reference {
  readonly ID: string;
  readonly Name?: string;
}

type References = readonly Reference[] | null;

/** The fields of all of them. */
export interface Item {
  readonly ID?: string;
  readonly AccessorID?: string;
  readonly SecretID?: string;
  readonly Name?: string;
  readonly Description?: string;
  readonly Rules?: string;
  readonly Policies?: References;
  readonly Roles?: References;
  readonly ServiceIdentities?: readonly { ServiceName: string }[] | null;
  readonly NodeIdentities?: readonly { NodeName: string }[] | null;
  readonly TemplatedPolicies?: readonly { TemplateName: string; TemplateVariables?: { Name: string } }[] | null;
  readonly Datacenters?: readonly string[] | null;
  readonly AuthMethod?: string;
  readonly Local?: boolean;
  readonly ExpirationTime?: string;
  readonly CreateTime?: string;
  readonly DeletedAt?: string;
  readonly Type?: string;
  readonly DisplayName?: string;
  readonly MaxTokenTTL?: string;
  readonly TokenLocality?: string;
  readonly Config?: JsonObject;
  readonly NamespaceRules?: readonly JsonObject[];
  readonly Selector?: string;
  readonly BindType?: string;
  readonly BindName?: string;
  readonly BindVars?: { readonly Name: string };
  readonly Meta?: Readonly<Record<string, string>>;
  readonly ACLs?: { readonly PolicyDefaults?: References; readonly RoleDefaults?: References };
  readonly ModifyIndex?: number;
}

export interface Collection {
  readonly page: string;
  readonly title: string;
  readonly noun: string;
  readonly listPath: string;
  /** The ID follows it, except in a create. */
  readonly path: string;
  /** Whether a secondary datacenter has only a copy of the primary's. */
  isGlobal(item: Item): boolean;
  idOf(item: Item): string;
  nameOf(item: Item): string;
  /** What the list shows of it, and finds it by. */
  tagsOf(item: Item): readonly (string | false | undefined)[];
  fieldsOf(item: Item): readonly FieldSpec[];
  /** Every field that can be written, so that a conflict shows all that has changed. */
  valuesOf(item: Item): Values;
  /** It is laid over what is stored. */
  bodyOf(values: Values): Promise<object> | object;
  /** What its removal would affect, a sentence each. */
  effectsOf(item: Item): Promise<readonly (string | false | undefined)[]>;
}
