// The checks on the two agents that must pass before anything is written.

import { sameData } from '../../lib/collections/plain-data.js';
import { invalid, PraetorError, quote } from '../../lib/errors.js';
import { type HttpApi, HttpStatusError } from '../../lib/http/http-api.js';
import { isJsonArray, isJsonObject, type JsonObject } from '../../lib/json/exact.js';
import { GLOBAL_MANAGEMENT } from './acl.js';
import { objectAt, objectsIn } from './section.js';

export interface Sides {
  /** Whether the source has ACLs. */
  readonly hasAcls: boolean;
  readonly takesAcls: boolean;
  /** The IDs of the ACL objects without which the target's operator would be locked out. */
  readonly vital: ReadonlySet<string>;
}

export async function checkSides(source: HttpApi, target: HttpApi): Promise<Sides> {
  // This check comes first. With swapped addresses the tokens are wrong too, and that error would be misleading.
  if (!(await isPraetor(target)))
    throw invalid('the target is not Praetor: -http-addr or CONSUL_HTTP_ADDR names Praetor, and -from names Consul');
  const [reader, writer] = [await checkToken(source, '-from-token'), await checkToken(target, '-token')];
  const [from, to] = [await identityOf(source), await identityOf(target)];
  if (sameData(from, to)) throw invalid('-from and -http-addr name the same agent');
  if (from.Datacenter !== to.Datacenter)
    throw invalid(
      `Consul's datacenter is ${quote(String(from.Datacenter))}, and the target's is ${quote(String(to.Datacenter))}: ` +
        'start Praetor with the same name, since a policy or an identity that names a datacenter counts in no other',
    );
  const vital = writer ? await vitalIds(target, writer, String(to.PrimaryDatacenter)) : [];
  return { hasAcls: reader !== undefined, takesAcls: writer !== undefined, vital: new Set(vital) };
}

/** Only Praetor lists resource types at this path. */
async function isPraetor(api: HttpApi): Promise<boolean> {
  try {
    return isJsonArray((await objectIn(api, '/api')).types);
  } catch (error) {
    if (!(error instanceof HttpStatusError)) throw error;
    if (error.status === 403) throw lesserToken('-token');
    if (error.status === 404 || Number(error.status) < 400) return false;
    throw error;
  }
}

/** Resolves to the token, or to nothing without ACLs. With a lesser token, lists would silently leave things out. */
export async function checkToken(api: HttpApi, flagName: string): Promise<JsonObject | undefined> {
  let self: JsonObject | undefined;
  try {
    self = await objectAt(api, '/v1/acl/token/self');
  } catch (error) {
    if (error instanceof HttpStatusError && error.status === 401) return undefined;
    if (!(error instanceof HttpStatusError && error.status === 403)) throw error;
  }
  const holders = [
    self,
    ...(await Promise.all(
      objectsIn(self?.Roles).map(({ ID }) => objectAt(api, `/v1/acl/role/${ID}`).catch(() => undefined)),
    )),
  ];
  if (holders.some((holder) => objectsIn(holder?.Policies).some(({ ID }) => ID === GLOBAL_MANAGEMENT))) return self;
  throw lesserToken(flagName);
}

function lesserToken(flagName: string): Error {
  return new PraetorError('permission_denied', `${flagName} must be a token with the policy global-management`);
}

async function identityOf(api: HttpApi): Promise<JsonObject> {
  const { Config } = await objectIn(api, '/v1/agent/self');
  return isJsonObject(Config) ? Config : {};
}

async function objectIn(api: HttpApi, path: string): Promise<JsonObject> {
  const json = await api.call('GET', path);
  return isJsonObject(json) ? json : {};
}

/** The caller's token, its policies and roles, and the token that the target was configured or bootstrapped with. */
async function vitalIds(target: HttpApi, self: JsonObject, primary: string): Promise<string[]> {
  // Its description alone would not distinguish it from Consul's bootstrap token, which may have been copied and then
  // revoked.
  const first = (await objectAt(target.withParams({ dc: primary }), '/api/acl/v1/bootstrap/done'))?.data;
  const roles = objectsIn(self.Roles).map(({ ID }) => ID);
  return [self.AccessorID, self.AuthMethod, ...roles, isJsonObject(first) && first.accessor].flatMap((id) =>
    id ? String(id).toLowerCase() : [],
  );
}
