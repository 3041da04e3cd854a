export type Transport = 'udp' | 'tcp';

/** Over TCP, each message has its length in front. */
export const LENGTH_BYTES = 2;
export const MAX_TCP_BYTES = 65_535;
