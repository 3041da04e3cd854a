// What both ends of a client agent's link agree on.

/** The name of the agent that passes a request on, in base64url. */
export const NODE_HEADER = 'x-praetor-node';
/** The address that the request came to that agent from. */
export const ADDRESS_HEADER = 'x-praetor-client-address';
/** The source that a server of another datacenter took the request from. */
export const SOURCE_HEADER = 'x-praetor-source';

/** In megabytes. The default would refuse requests while one large answer is on its way. */
export const SESSION_MEMORY = 4096;
