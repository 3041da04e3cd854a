// The shared worker, of which all of a browser's windows on one agent have one.
import { Hub } from './stream/hub.js';

const hub = new Hub();
addEventListener('connect', (event) => {
  for (const port of (event as MessageEvent).ports) hub.serve(port);
});
