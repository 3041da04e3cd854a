import { X509Certificate } from 'node:crypto';
import type { AutoEncrypt, TlsConfig } from '../../config/tls.js';
import type { DnsConfig } from '../../dns/config.js';
import { Live } from '../../lib/async/live.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import type { TlsMaterial } from '../../lib/tls/context.js';
import { loadMaterial } from '../../lib/tls/files.js';
import type { Identity } from '../../lib/tls/x509.js';
import { validityOf } from '../../monitoring/expiry.js';
import { isForServer, type PortTls, serverNameOf } from '../../rpc/port/rules.js';

type Section = 'https' | 'grpc' | 'rpc';

/** The configuration, with what its files held. */
interface Loaded extends Readonly<Record<Section, TlsMaterial>> {
  readonly config: TlsConfig;
}

export interface AgentTls {
  readonly https: TlsMaterial;
  readonly grpc: TlsMaterial;
  readonly rpc: PortTls;
  readonly nameForChecks: string | undefined;
}

export async function loadTls(config: TlsConfig): Promise<Loaded> {
  return {
    config,
    rpc: await loadMaterial(config.rpc),
    https: await loadMaterial(config.https),
    grpc: await loadMaterial(config.grpc),
  };
}

/** The certificates that an agent currently presents and trusts, from its files and from the built-in CA. */
export class Certificates {
  readonly current: Live<AgentTls>;
  #issued: Identity | undefined;
  #agentRoots: readonly string[] = [];

  constructor(
    private loaded: Loaded,
    private readonly agent: {
      readonly datacenter: string;
      readonly dns: DnsConfig;
      readonly role: string;
      readonly autoEncrypt: AutoEncrypt;
    },
    private readonly log: Logger,
  ) {
    this.current = new Live(this.#combine());
    this.#warn();
  }

  replaceFiles(loaded: Loaded): void {
    this.loaded = loaded;
    this.current.set(this.#combine());
    this.#warn();
  }

  /** A client agent's certificate from auto_encrypt. */
  setIssued(identity: Identity): void {
    this.#issued = identity;
    this.current.set(this.#combine());
  }

  /** The roots by which a server verifies certificates from auto_encrypt. */
  setAgentRoots(roots: readonly string[]): void {
    this.#agentRoots = roots;
    this.current.set(this.#combine());
  }

  /** In PEM: the certificates by their files, the one from auto_encrypt, and the authority that each port depends on. */
  inUse(): { files: Map<string, string>; issued: string | undefined; authorities: string[] } {
    const sections = (['https', 'grpc', 'rpc'] as const).map((each) => ({
      ...this.loaded[each],
      file: this.loaded.config[each].certFile,
    }));
    return {
      files: new Map(sections.flatMap(({ file, cert }) => (file && cert ? [[file, cert]] : []))),
      issued: this.#issued?.cert,
      authorities: [...new Set(sections.flatMap(authorityInUse))],
    };
  }

  #combine(): AgentTls {
    const { config } = this.loaded;
    const { verifiesOutgoing, verifiesServerName, nameForChecks } = config;
    const of = (section: Section): TlsMaterial => ({
      ...this.loaded[section],
      ...(config[section].usesAutoCert && !config[section].certFile && this.#issued),
    });
    const rpc = {
      ...of('rpc'),
      verifiesOutgoing,
      verifiesServerName,
      domain: this.agent.dns.domains[0],
      enrols: this.agent.autoEncrypt.signs,
      agentRoots: this.#agentRoots,
    };
    return { https: of('https'), grpc: of('grpc'), rpc, nameForChecks };
  }

  // This problem does not stop the agent. It can still serve its plaintext ports, and a reload can fix the files.
  #warn(): void {
    const { loaded, agent, log } = this;
    const name = serverNameOf(agent.datacenter, this.current.value.rpc);
    if (
      agent.role !== 'client' &&
      loaded.config.verifiesServerName &&
      !isForServer(new X509Certificate(loaded.rpc.cert), agent.datacenter, this.current.value.rpc)
    )
      log.warn(
        { file: loaded.config.rpc.certFile },
        `the certificate is not for ${name}: no agent will take this one for a server`,
      );
  }
}

/**
 * While authorities are being changed, both are trusted. The one that counts is the issuer of the agent's own
 * certificate or, failing that, the one that lasts longest.
 */
function authorityInUse({ cert, authorities }: TlsMaterial): string[] {
  const own = cert ? new X509Certificate(cert) : undefined;
  const issuers = authorities.filter((each) => own?.verify(new X509Certificate(each).publicKey));
  const candidates = issuers.length > 0 ? issuers : authorities;
  return candidates.toSorted((a, b) => validityOf(b).to - validityOf(a).to).slice(0, 1);
}
