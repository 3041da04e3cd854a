// The protocol constants that client agents and servers share.

/** The name of the agent that relays a request, in base64url. */
export const NODE_HEADER = 'x-praetor-node';
/** The address of that agent's client. */
export const ADDRESS_HEADER = 'x-praetor-client-address';
/** The address from which a server in another datacenter received the request. */
export const SOURCE_HEADER = 'x-praetor-source';

/** In megabytes. The default would refuse requests while one large answer is on its way. */
export const SESSION_MEMORY = 4096;
