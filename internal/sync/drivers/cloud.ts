import type { Logger } from '../../lib/logger.js';
import type { CloudDriverConfig } from '../config/drivers.js';
import type { Secrets } from '../secrets.js';
import type { Driver } from './driver.js';

export declare function openCloudDriver(config: CloudDriverConfig, secrets: Secrets, log: Logger): Promise<Driver>;
