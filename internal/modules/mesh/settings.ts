import { defineExtensionPoint, type View } from '../../../sdk/authoring.js';

export interface MeshSettings {
  readonly datacenter: string;
  /** Those of DNS, the main one first. */
  readonly domains: readonly [string, ...string[]];
  readonly isPrimary: boolean;
  /** The decision for a connection that no intention matches. */
  readonly allowsByDefault: boolean;
}

/** The server's settings, for the queries that agents name without knowing them. */
export const meshSettings = defineExtensionPoint<MeshSettings>('mesh.settings');

export function settingsIn(view: View): MeshSettings {
  const [settings] = view.extensions(meshSettings);
  if (!settings) throw new Error('the mesh module is not loaded');
  return settings;
}
