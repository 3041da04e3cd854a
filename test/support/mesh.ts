import { generateKeyPairSync } from 'node:crypto';
import { must } from './discovery.js';

/** Writes config entries, in order. */
export async function configure(http, ...entries) {
  for (const entry of entries) await must(http.put('/v1/config', entry));
}

export const entry = (Kind, Name, more = {}) => ({ Kind, Name, ...more });
export const ALL_HTTP = entry('proxy-defaults', 'global', { Config: { protocol: 'http' } });

export const intend = (http, source, destination, Action) =>
  must(http.put(`/v1/connect/intentions/exact?source=${source}&destination=${destination}`, { Action }));

/** Has the authority change to a new key. */
export function rotateRoot(http, more = {}) {
  const PrivateKey = generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey.export({
    type: 'pkcs8',
    format: 'pem',
  });
  return must(http.put('/v1/connect/ca/configuration', { Provider: 'consul', Config: { PrivateKey }, ...more }));
}
