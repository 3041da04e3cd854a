import { randomBytes, randomUUID } from 'node:crypto';
import { existsSync, readdirSync } from 'node:fs';
import { mkdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { create, toJsonString } from '@bufbuild/protobuf';
import { type Plan, Plan_Step, PlanSchema } from '../../gen/praetor/cluster/v1/server_pb.js';
import { PraetorError } from '../lib/errors.js';
import { readIfPresent, syncDirectory, writeDurably } from '../lib/files/durable-file.js';
import { fromJsonString } from '../lib/protobuf/decode.js';
import type { DataDirectory } from '../storage/data-directory.js';

/** The folder "etcd", which holds a member's data and the plan by which it joined the cluster. */
export class PlanFile {
  readonly dataPath: string;

  private constructor(
    private readonly folder: string,
    /** Absent on a new server. */
    public plan: Plan | undefined,
  ) {
    this.dataPath = join(folder, 'data');
  }

  static async read(directory: DataDirectory): Promise<PlanFile> {
    const file = new PlanFile(join(directory.path, 'etcd'), undefined);
    try {
      const text = await readIfPresent(join(file.folder, 'plan.json'));
      file.plan = text === undefined ? undefined : fromJsonString(PlanSchema, text);
    } catch {
      throw directory.damaged('etcd/plan.json cannot be read');
    }
    if (!file.plan && file.hasData) throw directory.damaged('etcd/plan.json is missing');
    return file;
  }

  get hasData(): boolean {
    return this.#holds('wal');
  }

  get hasSnapshot(): boolean {
    return this.#holds('snap');
  }

  /** Whether this server has been a member, even if it has lost the data since. */
  get isCommitted(): boolean {
    return this.plan !== undefined && this.plan.step !== Plan_Step.PLEDGED;
  }

  async save(plan: Plan | undefined): Promise<void> {
    const path = join(this.folder, 'plan.json');
    await mkdir(this.folder, { recursive: true, mode: 0o700 });
    await (plan ? writeDurably(path, toJsonString(PlanSchema, plan)) : rm(path, { force: true }));
    for (const folder of [this.folder, join(this.folder, '..')]) await syncDirectory(folder);
    this.plan = plan;
  }

  /** Starts again under a new plan. The former data is set aside, and is deleted by the next replacement. */
  async replace(plan: Plan): Promise<void> {
    if (this.hasData) {
      await rm(`${this.folder}.former`, { recursive: true, force: true });
      await rename(this.folder, `${this.folder}.former`);
    }
    await rm(this.dataPath, { recursive: true, force: true });
    await this.save(plan);
  }

  #holds(kind: 'wal' | 'snap'): boolean {
    const folder = join(this.dataPath, 'member', kind);
    return existsSync(folder) && readdirSync(folder).some((name) => name.endsWith(`.${kind}`));
  }
}

/** Marks a single server to found a cluster alone. What an earlier attempt has left is deleted. */
export async function planGrowth(directory: DataDirectory, id: string): Promise<void> {
  await rm(join(directory.path, 'etcd'), { recursive: true, force: true });
  const plan = create(PlanSchema, {
    cluster: randomUUID(),
    secret: randomBytes(32),
    servers: [id],
    step: Plan_Step.FOUND,
  });
  await (await PlanFile.read(directory)).save(plan);
}

/** Marks a stopped server to start as its cluster's only member. */
export async function planRecovery(directory: DataDirectory): Promise<void> {
  const file = await PlanFile.read(directory);
  if (!file.plan || !file.hasData)
    throw new PraetorError('failed_precondition', `${directory.path} holds no data of a managed cluster`);
  if (file.plan.learner)
    throw new PraetorError('failed_precondition', 'this server never became a voter: recover from one that did');
  if (file.plan.step !== Plan_Step.RECOVER) await file.save({ ...file.plan, step: Plan_Step.RECOVERY_ASKED });
}

export function withoutSecret(plan: Plan | undefined): Plan | undefined {
  return plan && { ...plan, secret: new Uint8Array() };
}
