import { invalid } from '../../lib/errors.js';
import { converted, lenient, shape } from '../../lib/json/shape.js';
import type { KubernetesApi } from '../../lib/kubernetes/api.js';
import { metadataShape } from '../../lib/kubernetes/metadata.js';
import type { Logger } from '../../lib/telemetry/logger.js';
import type { Place } from './plan.js';

type Texts = Readonly<Record<string, string>>;

const secretShape = lenient({
  metadata: metadataShape,
  data: shape.map(converted(shape.bytes, (bytes) => Buffer.from(bytes).toString())),
});

/** The Secrets of one namespace. */
export class Secrets {
  readonly #path: string;

  constructor(
    private readonly api: KubernetesApi,
    namespace: string,
    private readonly log: Logger,
  ) {
    this.#path = `/api/v1/namespaces/${namespace}/secrets`;
  }

  async read({ secretName, secretKey }: Place): Promise<string> {
    const value = (await this.#find(secretName))?.data[secretKey];
    if (!value) throw invalid(`there is no Secret ${secretName} with the key ${secretKey}`);
    return value;
  }

  /**
   * Stores what `make` gives, unless what is stored is good. It fails if the Secret was written meanwhile, so of two
   * runs at once, both end up with the same values.
   */
  async ensure(name: string, isGood: (stored: Texts) => boolean, make: () => Texts | Promise<Texts>): Promise<Texts> {
    const found = await this.#find(name);
    if (found && isGood(found.data)) return found.data;
    const stringData = await make();
    if (found) {
      const metadata = { resourceVersion: found.metadata.resourceVersion };
      await this.api.call('PATCH', `${this.#path}/${name}`, { body: { metadata, stringData } });
    } else await this.api.call('POST', this.#path, { body: { metadata: { name }, stringData } });
    this.log.info({ secret: name }, found ? 'the Secret was renewed' : 'the Secret was created');
    return stringData;
  }

  /** Resolves to the value at that place, which is made only if there is none. */
  async ensureValue({ secretName, secretKey }: Place, make: () => string): Promise<string> {
    const texts = await this.ensure(
      secretName,
      (stored) => Boolean(stored[secretKey]),
      () => ({ [secretKey]: make() }),
    );
    return texts[secretKey]?.trim() ?? '';
  }

  async #find(name: string): Promise<ReturnType<typeof secretShape> | undefined> {
    const found = await this.api.get(`${this.#path}/${name}`);
    return found ? secretShape(found, `the Secret ${name}`) : undefined;
  }
}
