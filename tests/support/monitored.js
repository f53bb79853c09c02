/** Gives an agent in a `World` the health reporting of a daemon, and asks each place that shows it. */

import assert from "node:assert/strict";
import { daemonOutcomes } from "../../src/cli/commands/doctor/daemon-checks.ts";
import { rowOf } from "../../src/cli/commands/doctor/outcome.ts";
import { healthRows } from "../../src/cli/health.ts";
import { parseConfig } from "../../src/config/parsing.ts";
import { rolesOf } from "../../src/config/settings.ts";
import { configProblems } from "../../src/control/health/process.ts";
import { verdictOn } from "../../src/control/problems.ts";
import { Health } from "../../src/daemon/health.ts";
import { LossWatch } from "../../src/daemon/host/loss-watch.ts";
import { metricsPage } from "../../src/daemon/metrics.ts";
import { AgentReceiver } from "../../src/daemon/receiver.ts";
import { DATA_PORT } from "../../src/wire/types.ts";

const LIMIT = 60_000;

export class Monitored {
  #losses;
  #startedAt;

  /** `machine` must have started just now. */
  constructor(machine) {
    const { world, agent } = this.machine = machine;
    // The daemon's receiver finds out whose packets are dropped.
    const receiver = new AgentReceiver({ write: agent.host.log }, assert.ifError);
    receiver.agent = agent;
    machine.receive = ({ bytes, from, fromPort, port }) =>
      port === DATA_PORT
        ? receiver.data(bytes.slice(), 0, bytes.length, from, 255, -1)
        : receiver.control(bytes, from, fromPort);
    this.#losses = new LossWatch(agent, receiver);
    this.#startedAt = world.now;
    const health = new Health(agent.host);
    world.every(1000, () => health.review(this.status.problems));
  }

  get status() {
    const { machine } = this;
    const config = parseConfig("agent.toml", machine.config);
    const facts = {
      ...machine.status,
      uptime: (machine.world.now - this.#startedAt) / 1000,
      roles: rolesOf(config),
      steady_losses: this.#losses.steady,
      host_problems: [],
      service_addresses: [],
    };
    return { ...verdictOn(facts, configProblems(config)), ...facts };
  }

  get log() {
    return this.machine.logs.map(({ message }) => message).join("\n");
  }

  /** Runs until the status satisfies `condition`, and then until the log has caught up. */
  until(condition) {
    const { world } = this.machine;
    world.until(() => condition(this.status), LIMIT, 250);
    world.run(1500);
    return this.status;
  }

  /** `comes` is a pattern for the log's line about the problem's start. */
  async assertNamed({ code, check, severity = "warning", comes, secrets = [] }) {
    const status = this.until(({ problems }) => problems.some((each) => each.code === code));
    const found = status.problems.find((each) => each.code === code);
    assert.deepEqual([status.healthy, found.check, found.severity], [false, check, severity]);
    for (const secret of ["10.1.", ...secrets]) {
      assert.ok(!found.summary.includes(secret), found.summary);
    }
    assert.match(this.log, comes);
    const text = healthRows(status).map(([label, line]) => `${label} ${line}`).join("\n");
    assert.match(text, new RegExp(`^state .*UNHEALTHY.*${check}.*\n(error|warning) `));
    assert.match(text, new RegExp(`^${severity} ${check}: .*\n +remedy \\S`, "m"));
    const rows = failuresOfDoctor(status).filter((row) => row.check === check);
    assert.deepEqual(rows.map((row) => [row.code, row.remedy]), [[code, found.remedy]]);
    const [, metrics] = await metricsPage(status);
    assert.match(metrics, /^itr_agent_healthy 0$/m);
    assert.ok(metrics.includes(`itr_agent_problems{check="${check}",severity="${severity}"} 1`));
  }

  /** The log must have told of the start once, and of the end, by the pattern `goes`, after it. */
  async assertCleared({ comes, goes }) {
    const status = this.until(({ healthy }) => healthy);
    const { log } = this;
    assert.match(log.slice(log.search(comes)), goes);
    const starts = log.split("\n").filter((line) => comes.test(line) && !goes.test(line));
    assert.equal(starts.length, 1, log);
    assert.deepEqual(failuresOfDoctor(status), []);
    assert.match((await metricsPage(status))[1], /^itr_agent_healthy 1$/m);
  }
}

function failuresOfDoctor(status) {
  return Array.from(daemonOutcomes(status), rowOf).filter(({ result }) => result === "problem");
}
