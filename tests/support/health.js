/** Asks the log, `status`, the metrics and `doctor` of a real daemon the same question. */

import assert from "node:assert/strict";
import { eventually } from "./lab.js";

export const METRICS_PORT = 9342;

/** The limit only ends a test that hangs. */
const LIMIT = 60_000;

export async function findingsOf(daemon, options) {
  const words = [...daemon.command, "doctor", "-c", daemon.file, "--json"];
  const { code, stdout, stderr } = await daemon.lab.run(words, options);
  const findings = JSON.parse(stdout || assert.fail(stderr));
  const problems = findings.filter(({ result }) => result === "problem");
  assert.equal(code, problems.length > 0 ? 1 : 0, stdout);
  assert.ok(problems.every(({ code, remedy }) => code && remedy), stdout);
  return { findings, problems };
}

export async function metricsOf(daemon) {
  return (await fetch(`http://${daemon.config.metrics.listen}/metrics`)).text();
}

/** `expected` has the problem's `check`, and patterns for the log's lines as it `comes` and `goes`. */
export async function assertNamed(daemon, { check, severity = "warning", comes, secrets = [] }) {
  const isIt = (each) => each.check === check && each.severity === severity;
  const status = await daemon.until(({ problems }) => problems.some(isIt), LIMIT);
  const { summary } = status.problems.find(isIt);
  assert.equal(status.healthy, false);
  for (const secret of [daemon.lab.folder, "10.1.", ...secrets]) {
    assert.ok(!summary.includes(secret), summary);
  }
  await eventually(() => comes.test(daemon.log), 5000).catch(() => assert.fail(daemon.log));
  const [{ stdout }, { problems }] = await Promise.all([daemon.cli("status"), findingsOf(daemon)]);
  // The daemon looks once a second for what it has to log the end of.
  await daemon.until(({ uptime }) => uptime > status.uptime + 1.5);
  assert.match(stdout, new RegExp(`^state .*UNHEALTHY.*${check}.*\n(error|warning) `));
  assert.match(stdout, new RegExp(`^${severity} +${check}: .*\n +remedy +\\S`, "m"));
  assert.equal(problems.filter((each) => each.check === check).length, 1, JSON.stringify(problems));
  if (!daemon.config.metrics) return;
  const metrics = await metricsOf(daemon);
  assert.match(metrics, /^itr_agent_healthy 0$/m);
  assert.ok(metrics.includes(`itr_agent_problems{check="${check}",severity="${severity}"} 1`));
}

export async function assertCleared(daemon, { check, comes, goes }) {
  await daemon.until(({ healthy }) => healthy, LIMIT);
  await eventually(() => goes.test(daemon.log.slice(daemon.log.search(comes))), 5000)
    .catch(() => assert.fail(daemon.log));
  assert.equal(
    daemon.log.split("\n").filter((line) => comes.test(line) && !goes.test(line)).length,
    1,
    daemon.log,
  );
  assert.deepEqual((await findingsOf(daemon)).problems.filter((each) => each.check === check), []);
  if (daemon.config.metrics) assert.match(await metricsOf(daemon), /^itr_agent_healthy 1$/m);
}
