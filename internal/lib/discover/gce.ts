import type { Json } from '../json/exact.js';
import { lenient, shape } from '../json/shape.js';
import { compilePattern } from '../text/regexp.js';
import type { Query } from './query.js';

const API = 'https://compute.googleapis.com/compute/v1';
const SCOPE = 'https://www.googleapis.com/auth/compute.readonly';

const { string, list, map } = shape;
const instance = lenient({
  status: string,
  tags: lenient({ items: list(string) }),
  networkInterfaces: list(lenient({ networkIP: string })),
});
const pageShape = lenient({ items: map(lenient({ instances: list(instance) })), nextPageToken: string });

/** Without credentials_file, the SDK looks for Application Default Credentials, and then asks the metadata service. */
export async function discoverOnGce(query: Query<'gce'>, signal: AbortSignal): Promise<string[]> {
  const { GoogleAuth } = await import('google-auth-library');
  const auth = new GoogleAuth({ scopes: SCOPE, keyFilename: query.credentials_file || undefined });
  const project = query.project_name || (await auth.getProjectId());
  const url = `${API}/projects/${encodeURIComponent(project)}/aggregated/instances`;
  const zones = compilePattern(`^(?:${query.zone_pattern || '.*'})$`);
  const found: string[] = [];
  let pageToken = '';
  do {
    const params = { returnPartialSuccess: true, ...(pageToken && { pageToken }) };
    const page = pageShape((await auth.request<Json>({ url, params, signal })).data, 'the answer');
    const instances = Object.entries(page.items).flatMap(([zone, { instances }]) =>
      zones.test(zone.replace(/^zones\//, '')) ? instances : [],
    );
    for (const { status, tags, networkInterfaces } of instances)
      if (status === 'RUNNING' && tags.items.includes(query.tag_value ?? ''))
        found.push(networkInterfaces[0]?.networkIP ?? '');
    pageToken = page.nextPageToken;
  } while (pageToken);
  return found.filter(Boolean);
}
