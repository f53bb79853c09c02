/** The alert rules, under promtool, on the metrics of real agents. */

import assert from "node:assert/strict";
import { METRICS_PORT, metricsOf } from "../support/health.js";
import { Lab, ROOT } from "../support/lab.js";
import { entry } from "../support/messages.js";
import { needs } from "../support/needs.js";

/** A rule test: with these metrics for 20 minutes, just these alerts fire. */
function firing(name, metrics, alerts) {
  const samples = metrics.split("\n").filter((line) => line.startsWith("itr_agent_"));
  return {
    name,
    interval: "1m",
    input_series: samples.map((line) => line.split(/ (?=\S+$)/))
      .map(([series, value]) => ({ series, values: `${Number(value).toFixed(3)}+0x20` })),
    promql_expr_test: [{
      expr:
        'count by (alertname, check, severity) (ALERTS{alertstate="firing", alertname!~".*Host.*"})',
      eval_time: "20m",
      exp_samples: alerts.map((labels) => ({ labels: `{${labels}}`, value: 1 })),
    }],
  };
}

Deno.test(
  "each problem fires an alert, and a sound or a drained agent none",
  needs("promtool"),
  async () => {
    await using lab = new Lab();
    const sites = [{ name: "site", key: "right", prefixes: ["10.1.0.0/16"] }];
    const start = (rloc, more) =>
      lab.daemon({ rloc, metrics: { listen: `${rloc}:${METRICS_PORT}` }, ...more });
    const etr = (rloc, key, resolver) =>
      start(rloc, {
        database: [entry("10.1.0.0/24", rloc)],
        map_servers: [{ address: lab.server, key }],
        resolvers: [resolver, lab.server].filter(Boolean).map((address) => ({ address })),
      });
    const server = await start(lab.server, { server: { sites } });
    const [a, b] = await Promise.all([etr(lab.a, "typo", lab.stranger), etr(lab.b, "right")]);
    await a.until(({ problems }) => problems.length === 2);
    const sound = await metricsOf(b);
    await b.cli("drain");
    const tests = [
      firing("sound", sound, []),
      firing("drained", await metricsOf(b), []),
      firing("a wrong key and a dead resolver", await metricsOf(a), [
        'alertname="ItrAgentHasError", check="map-server", severity="critical"',
        'alertname="ItrAgentHasWarning", check="resolver", severity="warning"',
        'alertname="ItrAgentIsNotRegistered", severity="warning"',
        'alertname="ItrAgentResolverDown", severity="warning"',
      ]),
      firing("their Map-Server", await metricsOf(server), [
        'alertname="ItrAgentHasWarning", check="registrations", severity="warning"',
      ]),
    ];
    const file = lab.path("rules-test.yml");
    Deno.writeTextFileSync(
      file,
      JSON.stringify({ rule_files: [`${ROOT}/config/alerts.yml`], tests }),
    );
    const { code, stdout, stderr } = await lab.run(["promtool", "test", "rules", file]);
    assert.equal(code, 0, stdout + stderr);
  },
);
