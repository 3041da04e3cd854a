// Whether a binary runs on any x64 Linux with glibc, judged by its ELF headers.
import { closeSync, openSync, readSync } from 'node:fs';
import { run } from './programs.js';

const LOADER = '/lib64/ld-linux-x86-64.so.2';

/** The libraries of glibc and of GCC's runtime. Every distribution has them under these names. */
const SYSTEM_LIBRARY = /^(lib(c|m|dl|rt|pthread|resolv|util|stdc\+\+|gcc_s|atomic)|ld-linux-x86-64)\.so\.\d$/;

export function isElf(path) {
  const magic = Buffer.alloc(4);
  const file = openSync(path);
  try {
    readSync(file, magic);
  } finally {
    closeSync(file);
  }
  return magic.toString('latin1') === '\x7fELF';
}

/** The reason as the rest of a sentence about the file, or undefined if it is portable. */
export function whyNotPortable(path) {
  if (!isElf(path)) return 'is not a Linux binary';
  const headers = run('readelf', ['--wide', '--file-header', '--program-headers', '--dynamic', path], {
    env: { ...process.env, LC_ALL: 'C' },
  });
  const [, machine] = /Machine:\s+(.+)/.exec(headers);
  if (!machine.endsWith('X86-64')) return `is built for ${machine}`;
  const [, loader = LOADER] = /program interpreter: (.+)\]/.exec(headers) ?? [];
  if (loader !== LOADER) return `needs the dynamic loader ${loader}`;
  const needed = [...headers.matchAll(/\(NEEDED\).*\[(.+)\]/g)].map(([, library]) => library);
  const unusual = needed.filter((library) => !SYSTEM_LIBRARY.test(library));
  return unusual.length > 0 ? `needs shared libraries that other machines lack (${unusual.join(', ')})` : undefined;
}
