import { must } from './discovery.js';

export async function gaugeOf(http, name) {
  const { Gauges } = (await must(http.get('/v1/agent/metrics'))).json;
  return Gauges.find(({ Name }) => Name.endsWith(`.${name}`)).Value;
}
