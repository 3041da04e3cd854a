import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { toJsonString } from '@bufbuild/protobuf';
import {
  Finding_Kind,
  type RepairResponse,
  RepairResponseSchema,
  RepairService,
} from '../../../gen/praetor/raft/v1/repair_pb.js';
import { invalid, PraetorError } from '../../lib/errors.js';
import { statusOf } from '../../lib/grpc/calls.js';
import { Channel } from '../../lib/grpc/channel.js';
import { NotConnected } from '../../lib/grpc/connection.js';
import { RPC_SOCKET } from '../../rpc/run-directory.js';
import { ownDirectoryOf } from '../../storage/data-directory.js';
import { defineCliCommand, Exit, print, printTable } from '../command.js';
import { flag } from '../flags.js';
import { wantsJson } from '../format.js';

const DAMAGED_EXIT_CODE = 2;
const LISTED_FINDINGS = 100;

const FINDINGS: Record<Finding_Kind, string> = {
  [Finding_Kind.UNSPECIFIED]: 'in doubt',
  [Finding_Kind.RESTORED]: 'corrected: its newer value is put back',
  [Finding_Kind.DELETED_AGAIN]: 'corrected: it is deleted again',
  [Finding_Kind.LOST]: 'lost: it cannot be read',
  [Finding_Kind.WRITTEN_LATE]: 'in doubt: a late request wrote it',
  [Finding_Kind.POSSIBLY_OUTDATED]: 'in doubt: it may have had a newer value',
};

export const repair = defineCliCommand({
  usage: '-data-dir DIR',
  description: [
    'For servers that cannot load the state, because a late checkpoint of release 0.1.0 put old rows back in etcd.',
    'Run it beside a running server. It reports what can be corrected and what is in doubt, and changes nothing',
    'without -confirm. The exit code is 2 if it finds damage and has not repaired it.',
  ].join('\n'),
  flags: {
    'data-dir': flag.string('DIR', "The running server's data directory"),
    confirm: flag.switch('Correct what can be corrected, and accept the rest as it is'),
    format: flag.string('FORMAT', '"pretty", or "json", which lists every finding'),
  },
  arity: [0, 0],
  async run({ flags: { 'data-dir': path, confirm = false, format } }) {
    if (!path || !existsSync(join(path, 'format'))) throw invalid("give a server's data directory, with -data-dir");
    const isJson = wantsJson(format);
    const report = await ask(path, confirm);
    if (isJson) print(toJsonString(RepairResponseSchema, report, { alwaysEmitImplicit: true, prettySpaces: 2 }));
    else describe(report, confirm);
    if (report.damaged && !confirm) throw new Exit(DAMAGED_EXIT_CODE);
  },
});

// The server has no ACLs while it has no state, so access to its private folder is the authorization.
async function ask(dataDir: string, confirm: boolean): Promise<RepairResponse> {
  const notRunning = new PraetorError('unavailable', `no server of a cluster is running in ${dataDir}: start it first`);
  if (!existsSync(join(ownDirectoryOf(dataDir), 'run', RPC_SOCKET))) throw notRunning;
  // A socket's path is limited to about 100 bytes, and a relative one is always short enough.
  process.chdir(join(ownDirectoryOf(dataDir), 'run'));
  const channel = new Channel(`unix:${RPC_SOCKET}`);
  try {
    return await channel.unary(RepairService.method.repair, { confirm }, Number.POSITIVE_INFINITY);
  } catch (cause) {
    const { details } = statusOf(cause);
    if (cause instanceof NotConnected) throw notRunning;
    const isOld = details.includes('does not implement');
    throw new PraetorError('unknown', isOld ? 'this server is of release 0.1.0: upgrade it first' : details, { cause });
  } finally {
    channel.close();
  }
}

function describe(report: RepairResponse, confirmed: boolean): void {
  const { damaged, checkpointMovedBack, missingResources, totalsMatch, findings } = report;
  if (!damaged) return print('The state in etcd is consistent. Nothing was changed.');
  print('The state in etcd is damaged.');
  if (checkpointMovedBack) print('The checkpoint was moved back. That alone loses nothing.');
  if (missingResources > 0)
    print(`${missingResources} resources are missing, and only those listed as lost can be named.`);
  if (missingResources < 0) print(`${-missingResources} deleted resources are back, and cannot be named.`);
  if (totalsMatch && findings.every(({ kind }) => kind < Finding_Kind.LOST)) print('No resource is in doubt.');
  else if (!totalsMatch) print('Some acknowledged writes cannot be recovered.');
  if (findings.length > 0) {
    const rows = findings
      .slice(0, LISTED_FINDINGS)
      .map(({ type, namespace, name, version, kind }) => [type, namespace, name, String(version), FINDINGS[kind]]);
    print();
    printTable([['Type', 'Namespace', 'Name', 'Version', 'Finding'], ...rows]);
    if (findings.length > rows.length) print(`and ${findings.length - rows.length} more, which -format json lists`);
    print();
  }
  print(
    confirmed
      ? 'Repaired. The servers load the state within a few seconds.'
      : 'Nothing was changed. Keep this report, and run the command again with -confirm.',
  );
}
