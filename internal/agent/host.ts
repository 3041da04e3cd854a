import { isIPv6 } from 'node:net';
import { isDeepStrictEqual } from 'node:util';
import { create } from '@bufbuild/protobuf';
import { type Node, NodeSchema } from '../../gen/praetor/catalog/v1/node_pb.js';
import type { Config } from '../config/config.js';
import { checkCertificates, type ListenerKind } from '../config/ports.js';
import { checkCanServe, hasCertificate, tlsFilesOf } from '../config/tls.js';
import { Responder } from '../dns/responder.js';
import { Serial } from '../lib/async/serial.js';
import { invalid, messageOf } from '../lib/errors.js';
import { followFiles } from '../lib/files/follow-files.js';
import type { StoredFiles } from '../lib/files/stored-files.js';
import { Profiler } from '../lib/telemetry/profiler.js';
import { sleep, systemClock } from '../lib/time/clock.js';
import type { Authorizer, Call } from '../resource/access.js';
import { recoveryAuthorizer } from './access/authorizers.js';
import { tlsOfProbe } from './checks/probe-tls.js';
import { Inbox } from './events/inbox.js';
import { readPosition, type StoredPosition } from './events/stored-position.js';
import { AntiEntropy } from './local/anti-entropy.js';
import { reportCoordinates } from './local/coordinates.js';
import { LocalState } from './local/local-state.js';
import { type LocalStore, openLocalStore } from './local/local-store.js';
import { Registrar } from './local/registrar.js';
import type { LogTap } from './log-tap.js';
import { memberOf } from './membership.js';
import { Leaves } from './mesh/leaves.js';
import type { AgentDependencies, AgentRole } from './role.js';
import { loadTls } from './tls/certificates.js';
import type { Get } from './watches/follow.js';
import { Watchers } from './watches/watchers.js';

const FIRST_RESULTS_MS = 10_000;

/** The parts of the configuration that a reload changes. */
const RELOADABLE: readonly (keyof Config)[] = [
  'definitions',
  'watches',
  'nodeMeta',
  'dns',
  'logLevel',
  'metricFilter',
  'tokens',
  'tls',
  'limits',
  'bootstrapEntries',
  'servesProfiles',
];

/** Where a reload gets its configuration from. */
export interface ConfigSource {
  /** The files and directories that it reads. */
  readonly paths: readonly string[];
  read(): Promise<{ config: Config; warnings: string[] }>;
  setLogLevel(level: string): void;
}

/** What the data directory holds for a host. */
interface HostFiles {
  readonly local: LocalStore;
  readonly events: StoredPosition;
}

export async function readHostFiles(dataDir: string | undefined, files: StoredFiles): Promise<HostFiles> {
  return { local: await openLocalStore(dataDir, files), events: await readPosition(dataDir, files) };
}

/** The per-machine parts that servers and client agents both have: services, checks, events, watches and DNS. */
export class Host {
  readonly state: LocalState;
  readonly registrar: Registrar;
  readonly antiEntropy: AntiEntropy;
  readonly inbox: Inbox;
  readonly leaves: Leaves;
  config: Config;
  responder: Responder;
  /** Where each listener is bound, once it is open. */
  readonly addresses: Record<ListenerKind, string[]> = {
    http: [],
    https: [],
    grpc: [],
    grpc_tls: [],
    rpc: [],
    dns: [],
  };
  /** Present while enable_debug is set. */
  profiler: Profiler | undefined;
  /** Those that the configuration last named, even if they could not be loaded. */
  #tlsFiles: readonly string[];
  #watchers: Watchers | undefined;
  readonly #reloads = new Serial();
  readonly #reporting = new AbortController();

  constructor(
    readonly deps: AgentDependencies,
    readonly role: AgentRole,
    readonly tap: LogTap,
    private readonly source: ConfigSource,
    private readonly stored: HostFiles,
  ) {
    const { config, clock, log, pools, tokens } = deps;
    const { servers, call } = role;
    const state = new LocalState(config.node.name);
    this.config = config;
    this.#tlsFiles = tlsFilesOf(config.tls);
    this.state = state;
    this.registrar = new Registrar(
      state,
      {
        ...config.checks,
        state,
        servers,
        clock,
        log,
        defaultToken: () => tokens.for('default'),
        tlsFor: (probe) => tlsOfProbe(probe, deps.certificates.current.value),
      },
      stored.local,
      config.mesh.sidecarPorts,
    );
    this.leaves = new Leaves(servers, clock, log);
    this.antiEntropy = new AntiEntropy(state, {
      servers,
      call,
      clock,
      log,
      fileToken: () => tokens.for('config_file_service_registration'),
      outputDelayMs: config.checks.outputDelayMs,
      node: () => this.node,
      self: () => memberOf(pools.lan.pool.self),
      poolSize: () => pools.lan.pool.members().length,
    });
    this.inbox = new Inbox(state, servers, call, log);
    this.responder = this.#responderFor(config);
  }

  /** Who may use this agent's own routes. */
  readonly authorizerOf = (call: Call): Promise<Authorizer | undefined> =>
    this.config.acl.isEnabled && this.deps.tokens.isRecovery(call.caller.token)
      ? Promise.resolve(recoveryAuthorizer(this.state.node))
      : this.role.authorizerOf(call);

  /** This machine's node, as it should be in the catalog. */
  get node(): Node {
    const { node, nodeMeta } = this.config;
    return create(NodeSchema, {
      id: this.deps.nodeId,
      name: node.name,
      address: node.address,
      taggedAddresses: {
        ...tagged('lan', node.address),
        ...tagged('wan', node.wanAddress),
        ...Object.fromEntries(node.taggedAddresses),
      },
      meta: { 'consul-network-segment': '', ...Object.fromEntries(nodeMeta) },
    });
  }

  /** Loads the stored and the configured services, and starts their checks. */
  async load(): Promise<void> {
    this.deps.defer(() => this.registrar.stop());
    this.deps.defer(() => this.#setProfiling(false));
    await this.#setProfiling(this.config.servesProfiles);
    await this.registrar.start(this.config.definitions);
  }

  /** Starts everything that calls the servers. `getAs` calls this agent's own routes. */
  start(getAs: (token: string) => Get): void {
    const { log, defer } = this.deps;
    const watchers = new Watchers(getAs, log);
    defer(() => {
      this.#watchers = undefined;
      watchers.configure([]);
      this.withdraw();
      return this.inbox.stop();
    });
    this.inbox.start(this.stored.events);
    void this.#startAntiEntropy();
    this.role.onReconnect?.(() => this.antiEntropy.syncSoon());
    this.deps.tokens.changes.subscribe(() => {
      void this.antiEntropy.syncInFull();
      this.inbox.askAgain();
    });
    if (this.config.reportsCoordinates) void reportCoordinates(this.deps, this.role, this.#reporting.signal);
    this.#watchers = watchers;
    watchers.configure(this.config.watches);
    // A reload that fails has logged why.
    const paths = (): string[] => [...this.source.paths, ...this.#tlsFiles];
    if (this.config.reloadsOnChange) defer(followFiles(paths, () => this.reload().catch(() => {})));
  }

  /** Stops anti-entropy, which would otherwise register the node again after it has left. */
  withdraw(): void {
    this.antiEntropy.stop();
    this.#reporting.abort();
  }

  /** Reads the configuration again. If it is faulty, nothing changes. */
  reload(): Promise<void> {
    const { log } = this.deps;
    return this.#reloads.run(() =>
      this.#reload().catch((error: unknown) => {
        log.error({ reason: messageOf(error) }, 'the configuration was not reloaded');
        throw error;
      }),
    );
  }

  /** Checks that were adopted from Consul run first. Otherwise a healthy service would be listed as critical for a moment. */
  async #startAntiEntropy(): Promise<void> {
    const { signal } = this.#reporting;
    const deadline = performance.now() + FIRST_RESULTS_MS;
    const isWaiting = (): boolean => [...this.state.checks.values()].some(({ isUnknown }) => isUnknown);
    while (isWaiting() && performance.now() < deadline && !signal.aborted) await sleep(systemClock, 20, signal);
    if (!signal.aborted) this.antiEntropy.start();
  }

  async #setProfiling(isOn: boolean): Promise<void> {
    if (!isOn) this.profiler?.stop();
    this.profiler = isOn ? (this.profiler ?? (await Profiler.start())) : undefined;
  }

  #responderFor({ dns }: Config): Responder {
    return new Responder(dns, this.role.servers, this.state.node);
  }

  async #reload(): Promise<void> {
    const { log } = this.deps;
    const { config: next, warnings } = await this.source.read();
    if (next.dns.datacenter !== this.config.datacenter) throw invalid('datacenter cannot be changed by a reload');
    this.#tlsFiles = tlsFilesOf(next.tls);
    if (this.config.ports.https >= 0 && hasCertificate(this.config.tls.https))
      checkCanServe(next.tls.https, 'ports.https');
    checkCertificates(this.config, next.tls, this.config.role !== 'client');
    const files = await loadTls(next.tls);
    await this.registrar.configure(next.definitions);
    this.deps.certificates.replaceFiles(files);
    if (!isDeepStrictEqual(next.limits, this.config.limits)) this.deps.limits.set(next.limits);
    this.deps.bootstrapEntries.set(next.bootstrapEntries);
    await this.deps.tokens.configure(next.tokens);
    const ignored = (Object.keys(next) as (keyof Config)[]).filter(
      (part) => !RELOADABLE.includes(part) && !isDeepStrictEqual(next[part], this.config[part]),
    );
    this.config = { ...this.config, ...Object.fromEntries(RELOADABLE.map((part) => [part, next[part]])) };
    this.responder = this.#responderFor(next);
    this.#watchers?.configure(next.watches);
    await this.#setProfiling(next.servesProfiles);
    this.deps.publisher.setFilter(next.metricFilter);
    this.source.setLogLevel(next.logLevel);
    void this.antiEntropy.syncInFull();
    for (const warning of warnings) log.warn({}, warning);
    if (ignored.length > 0)
      log.warn({ parts: ignored }, 'some of the changed settings take effect only after a restart');
    log.info({}, 'the configuration was reloaded');
  }
}

function tagged(network: string, address: string): Record<string, string> {
  return { [network]: address, [`${network}_${isIPv6(address) ? 'ipv6' : 'ipv4'}`]: address };
}
