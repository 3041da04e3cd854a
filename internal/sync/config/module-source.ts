import { existsSync } from 'node:fs';

/** A path of this machine, from the daemon's own directory. Any other source is Terraform's to fetch. */
export function isLocal(module: string): boolean {
  return /^(\.\.?(\/|$)|\/)/.test(module);
}

/** "path/to/module" could be in a registry too. Its task must mean the same to a daemon that lacks the directory. */
export function sourceOf(written: string): string {
  return !isLocal(written) && existsSync(written) ? `./${written}` : written;
}
