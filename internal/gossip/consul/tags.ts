/** In Praetor's pool. During a migration, each server lists the gossip addresses of Consul's servers in it. */
export const CONSUL_POOL_TAG = 'consul_pool';

/** In Consul's pool. It marks a member that is a Praetor agent. */
export const MEMBER_TAG = 'praetor';
