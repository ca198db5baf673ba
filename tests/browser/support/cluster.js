// Four real replicas in a temporary folder.

import assert from 'node:assert/strict';
import { cpSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { freeBase, launch, until } from './processes.js';

const BINARY = process.env.IACCF_BINARY;
export const ALL = [0, 1, 2, 3];

export class Cluster {
  #folder = mkdtempSync(join(tmpdir(), 'iaccf-browser-'));
  #replicas = new Map();
  #base;

  static async create(...options) {
    assert.ok(BINARY, 'set IACCF_BINARY to the iaccf binary to test');
    const cluster = new Cluster();
    cluster.#base = await freeBase(ALL.flatMap((i) => [10 * i, 10 * i + 1, 10 * i + 2]));
    await cluster.run(['local', 'init', '--dir', cluster.path('service'), '--base-port', cluster.#base, ...options]);
    return cluster;
  }

  path(...parts) {
    return join(this.#folder, ...parts);
  }

  data(i) {
    return this.path('service', `replica-${i}`, 'data');
  }

  port(i) {
    return this.#base + 10 * i + 2;
  }

  url(i) {
    return `http://127.0.0.1:${this.port(i)}`;
  }

  write(name, content) {
    writeFileSync(this.path(name), content);
    return this.path(name);
  }

  /** Runs a command, checks its exit code, and gives its JSON. */
  async run(args, expected = 0) {
    return JSON.parse(await this.#output(args, expected));
  }

  /** Makes a call for each of these lines, and gives the outcomes. */
  async each(procedure, lines, ...options) {
    const output = await this.#output(['call', procedure, '--each', this.write('each.jsonl', lines), ...options], 0);
    return output.trim().split('\n').map((line) => JSON.parse(line));
  }

  async #output(args, expected) {
    const env = { IACCF_PROFILE: this.path('service', 'client.toml') };
    const { code, stdout, stderr } = await launch(BINARY, [...args.map(String), '--json'], env).ended;
    assert.equal(code, expected, `iaccf ${args.join(' ')}: ${stderr}`);
    return stdout;
  }

  call(procedure, args, ...options) {
    return this.run(['call', procedure, JSON.stringify(args), ...options]);
  }

  /** Proposes `actions`, and has these members vote for them. */
  async propose(actions, voters) {
    const key = (i) => ['--key', this.path('service', `member-${i}.key`)];
    const { proposal } = await this.run(['gov', 'propose', this.write('proposal.json', JSON.stringify({ actions })), ...key(0)]);
    for (const voter of voters) await this.run(['gov', 'vote', proposal, 'yes', ...key(voter)]);
  }

  launch(i, env) {
    const replica = launch(BINARY, ['replica', 'run', '--config', this.path('service', `replica-${i}`, 'replica.toml')], env);
    this.#replicas.set(i, replica);
    return replica;
  }

  /** Starts these replicas, and waits until they are ready. */
  async start(which = ALL) {
    which.forEach((i) => this.launch(i));
    for (const i of which) {
      await until(`replica-${i} is ready`, async () => {
        const response = await fetch(`${this.url(i)}/readyz`);
        assert.ok(response.ok, `${await response.text()}${this.#replicas.get(i).output.stderr}`);
        return true;
      });
    }
  }

  signal(i, signal) {
    this.#replicas.get(i).child.kill(signal);
  }

  async stop(which = ALL, signal = 'SIGKILL') {
    await Promise.all(which.map((i) => this.#replicas.get(i)?.stop(signal)));
  }

  async status(i) {
    return (await fetch(`${this.url(i)}/api/status`)).json();
  }

  /** Has every replica forget a transaction that it gave a receipt for, and audits them. SmallBank only. */
  async rewriteHistory() {
    const deposit = (amount, ...options) => this.call('smallbank.deposit_checking', { account: 1, amount }, ...options);
    const [receipt, proof] = [this.path('forgotten.json'), this.path('proof.json')];
    await this.stop(ALL, 'SIGTERM');
    for (const i of ALL) cpSync(this.data(i), this.path(`backup-${i}`), { recursive: true });
    await this.start();
    await deposit(100, '--receipt', receipt);
    await this.stop(ALL, 'SIGTERM');
    for (const i of ALL) {
      rmSync(this.data(i), { recursive: true });
      cpSync(this.path(`backup-${i}`), this.data(i), { recursive: true });
    }
    await this.start();
    for (const amount of [1, 2, 3]) await deposit(amount);
    await this.stop(ALL, 'SIGTERM');
    const sources = ALL.flatMap((i) => ['--data', this.data(i)]);
    const { blamed } = await this.run(['audit', receipt, '--genesis', this.path('service', 'genesis.json'), ...sources, '--proof', proof], 3);
    await this.start();
    return { proof, blamed };
  }

  /** Founds a successor whose one replica takes the ports of replica `i`. Gives its folder, and what `finish` says. */
  async found(name, i, genesis, ...evidence) {
    const [dir, key] = [this.path(name), (member) => this.path('service', `member-${member}.key`)];
    const [peer, client, admin] = [2, 1, 0].map((less) => `127.0.0.1:${this.port(i) - less}`);
    await this.run(['replica', 'init', '--dir', dir, '--name', name, '--member-key', key(0), '--peer-addr', peer, '--client-addr', client, '--admin-addr', admin]);
    await this.run(['successor', 'draft', '--genesis', genesis, '--replica', join(dir, 'endorsement.json'), '--out', dir, ...evidence]);
    // With a record of its own, so that the same members can sign a rival.
    for (const member of [0, 1, 2]) await this.run(['successor', 'sign', dir, '--key', key(member), '--record', dir]);
    return { dir, ...(await this.run(['successor', 'finish', dir])) };
  }

  /** Stops every replica, starts that of the successor in `dir` as replica `i`, and moves the profile. */
  async moveTo(dir, i) {
    await this.stop(ALL, 'SIGTERM');
    rmSync(this.path('service', `replica-${i}`), { recursive: true });
    cpSync(dir, this.path('service', `replica-${i}`), { recursive: true });
    await this.run(['successor', 'adopt', join(dir, 'genesis.json')]);
    await this.start([i]);
  }

  async remove() {
    await this.stop();
    rmSync(this.#folder, { recursive: true });
  }
}
