import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';

/** Another process's resident memory, the files that it has mapped included. 0 if it has ended. */
export function residentBytesOf(pid: number): number {
  try {
    const kibibytes =
      process.platform === 'linux'
        ? /VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]
        : execFileSync('ps', ['-o', 'rss=', '-p', String(pid)], { encoding: 'utf8', timeout: 1000 });
    return Number(kibibytes ?? 0) * 1024;
  } catch {
    return 0;
  }
}
