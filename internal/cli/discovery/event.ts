import { invalid } from '../../lib/errors.js';
import { lenient, shape } from '../../lib/json/shape.js';
import { apiFlags, connect } from '../api.js';
import { defineCliCommand, print } from '../command.js';
import { flag } from '../flags.js';

export const event = defineCliCommand({
  usage: '[PAYLOAD]',
  description: 'Sends an event to the agents, for their watches to handle.',
  flags: {
    name: flag.string('NAME', "The event's name. Required"),
    node: flag.string('REGEXP', 'Only to agents whose node matches'),
    service: flag.string('REGEXP', 'Only to agents with a service that matches'),
    tag: flag.string('REGEXP', 'And only if that service has a tag that matches'),
    ...apiFlags,
  },
  arity: [0, 1],
  async run({ flags, args: [payload = ''] }) {
    const { name, node, service, tag } = flags;
    if (!name) throw invalid('an event needs a -name');
    const api = await connect(flags);
    const answer = await api.call('PUT', `/v1/event/fire/${name}`, { node, service, tag }, payload);
    print(`Event ID: ${lenient({ ID: shape.string })(answer, 'the answer').ID}`);
  },
});
