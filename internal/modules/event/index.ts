import { defineModule } from '../../../sdk/authoring.js';
import { Event, eventsAfter, fireEvent, retention } from './event.js';

export { EVENTS_KEPT, Event, eventsAfter, fireEvent } from './event.js';

/** The stored events. Each agent follows them, and serves those that are meant for it as /v1/event. */
export const eventModule = defineModule({
  types: [Event],
  commands: [fireEvent],
  queries: [eventsAfter],
  runnables: [retention],
});
