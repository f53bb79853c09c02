/** Every query of the Grafana dashboard, against Prometheus as it scrapes real agents. */

import assert from "node:assert/strict";
import { METRIC_NAMES } from "../../../src/daemon/metrics.ts";
import { eventually, Lab, ROOT } from "../../support/lab.js";
import { needs } from "../../support/needs.js";
import { registering, startFarEnd, startServer, stream, withMetrics } from "../../support/web.js";

const TEXT = Deno.readTextFileSync(`${ROOT}/config/grafana-dashboard.json`);
const DASHBOARD = JSON.parse(TEXT);
const PANELS = DASHBOARD.panels.filter(({ type }) => type !== "row");

/** The seconds that the dashboard shows. */
const RANGE = 60;

class Prometheus {
  variables = { __rate_interval: "4s", __range: `${RANGE}s` };

  /** `jobs` has the targets of each job. */
  constructor(lab, jobs) {
    const scrape_configs = Object.entries(jobs).map(([job_name, targets]) => (
      { job_name, static_configs: [{ targets, labels: { site: "lab" } }] }
    ));
    const config = { global: { scrape_interval: "500ms" }, scrape_configs };
    Deno.writeTextFileSync(lab.path("prometheus.yml"), JSON.stringify(config));
    this.address = `${lab.net}.90:9090`;
    lab.spawn([
      "prometheus",
      "--config.file=prometheus.yml",
      "--storage.tsdb.path=data",
      `--web.listen-address=${this.address}`,
    ]);
  }

  async api(path, parameters) {
    const url = `http://${this.address}/api/v1/${path}?${new URLSearchParams(parameters)}`;
    const { status, data, error } = await (await fetch(url)).json();
    assert.equal(status, "success", error);
    return data;
  }

  expand(query) {
    return query.replace(/\$(\w+)/g, (_, name) => this.variables[name] ?? assert.fail(name));
  }

  /** As Grafana writes several values into a regular expression. */
  choose(name, values) {
    this.variables[name] = `(${values.join("|").replaceAll(".", "\\\\.")})`;
  }

  /** The values that a variable offers. All of them are chosen. */
  async offer(variable) {
    const { query } = DASHBOARD.templating.list.find(({ name }) => name === variable);
    const [, series, label] = /^label_values\((.+), (\w+)\)$/.exec(query);
    const values = await this.api(`label/${label}/values`, { "match[]": this.expand(series) });
    this.choose(variable, values);
    return values;
  }

  /** The present value of each series that a panel draws, by its legend, or else its labels. */
  async read({ title, targets }) {
    const drawn = {};
    for (const { expr, instant, legendFormat } of targets) {
      const [query, end] = [this.expand(expr), Date.now() / 1000];
      const { result } = instant
        ? await this.api("query", { query })
        : await this.api("query_range", { query, start: end - RANGE, end, step: 1 });
      assert.ok(result.length > 0, `${title} has no data for ${query}`);
      for (const { metric, value, values } of result) {
        const legend = legendFormat
          ?.replace(
            /\{\{(\w+)}}/g,
            (_, label) => metric[label] ?? assert.fail(`${title}: ${label}`),
          ) ??
          Object.values(metric).join(" ");
        assert.ok(!(legend in drawn), `${title} has two series called "${legend}"`);
        drawn[legend] = Number((value ?? values.at(-1))[1]);
        assert.ok(drawn[legend] >= 0 && drawn[legend] < Infinity, `${title}: ${legend}`);
      }
    }
    return drawn;
  }
}

/** Rates take some scrapes to settle. Fails with the last error of `check`. */
async function settled(check) {
  let last;
  await eventually(() => check().then(() => true, (error) => void (last = error)), 60_000, 500)
    .catch(() => Promise.reject(last));
}

Deno.test("the dashboard can be imported anywhere, and each panel explains itself", () => {
  assert.deepEqual([DASHBOARD.id, DASHBOARD.__inputs], [undefined, undefined]);
  assert.equal(DASHBOARD.panels[0].title, "Health");
  assert.deepEqual(
    DASHBOARD.templating.list.map(({ name, type }) => `${name} ${type}`),
    ["datasource datasource", "job query", "instance query"],
  );
  for (const { title, description, datasource, fieldConfig, targets } of PANELS) {
    assert.ok(description && fieldConfig.defaults.unit && targets.length > 0, title);
    assert.deepEqual(datasource, { type: "prometheus", uid: "${datasource}" });
    for (const { expr } of targets) {
      assert.doesNotMatch(expr, /\b(up|itr_agent_\w+)\b(?!\{job=~"\$job", instance=~"\$instance")/);
    }
  }
  for (const name of TEXT.match(/itr_agent_\w+/g)) assert.ok(METRIC_NAMES.includes(name), name);
  assert.equal(new Set(DASHBOARD.panels.map(({ id }) => id)).size, DASHBOARD.panels.length);
  const cells = DASHBOARD.panels.flatMap(({ gridPos: { x, y, w, h } }) => {
    assert.ok(x + w <= 24);
    return Array.from({ length: w * h }, (_, at) => `${x + at % w} ${y + Math.floor(at / w)}`);
  });
  assert.equal(new Set(cells).size, cells.length, "panels overlap");
});

Deno.test("every query returns data, and the right values", needs("prometheus"), async () => {
  await using lab = new Lab();
  const [server, a, b, c, gone] = [lab.server, lab.a, lab.b, lab.c, `${lab.net}.14`]
    .map((address) => `${address}:9342`);
  const prometheus = new Prometheus(lab, {
    lisp: [server, a, b, c, gone],
    other: [`${lab.net}.15:9100`],
  });
  await Promise.all([startServer(lab), startFarEnd(lab)]);
  const resolvers = [{ address: lab.server }];
  const [first, second] = await Promise.all([
    lab.daemon(withMetrics(lab.sidecar(lab.a, { resolvers, service_address: `${lab.net}.100` })), {
      supervised: true,
    }),
    lab.daemon(withMetrics(lab.sidecar(lab.b, { resolvers }))),
    lab.daemon(withMetrics({
      rloc: lab.c,
      ...registering(lab, lab.c, ["172.16.1.0/24", "172.16.2.0/24"], "a key that is wrong"),
    })),
  ]);
  await stream(lab, lab.xtr, first, 200);
  await stream(lab, lab.stranger, second, 50);

  const panel = (name) => PANELS.find(({ title }) => title === name);
  const verdicts = panel("Health of each agent").fieldConfig.defaults.mappings[0].options;
  const verdict = (name) =>
    Number(Object.keys(verdicts).find((key) => verdicts[key].text === name));
  const exact = {
    "Agents down": { "": 1 },
    "Agents up": { "": 4 },
    "Agents not ready": { "": 0 },
    "Health of each agent": {
      [a]: verdict("Healthy"),
      [c]: verdict("Not healthy"),
      [gone]: verdict("Down"),
    },
    "Problems": { [`down ${gone} error`]: 1 },
    "Map-cache entries": { [a]: 100, [b]: 100 },
    "Hit ratio": { [a]: 1 },
    "Resolvers": { [`${a} to ${lab.server}`]: 1 },
    "Peers": { [`${a} ready`]: 1, [`${a} not ready`]: 0 },
    "Prefixes not registered": { [`${c} unconfirmed by ${lab.server}`]: 2 },
    "Registrations": { [server]: 100 },
    "Spare daemon": { [a]: 1 },
    "Crashes": { [a]: 0 },
  };
  const near = {
    "Tunnelled now": { "": 1.6e6 },
    "Dropped now": { "": 50 },
    "Packets": { [`${a} encapsulated`]: 200 },
    "Throughput": { [`${a} encapsulated`]: 1.6e6 },
    "Busiest locators": { [`${a} sent ${lab.etr}`]: 1.6e6 },
    "Drops by reason": { [`${b} untrusted_source`]: 50 },
  };
  await settled(async () => {
    assert.deepEqual(await prometheus.offer("job"), ["lisp"]);
    assert.deepEqual(await prometheus.offer("instance"), [server, a, b, c, gone].sort());
    for (const [expected, tolerance] of [[exact, 0], [near, 0.1]]) {
      for (const [title, values] of Object.entries(expected)) {
        const drawn = await prometheus.read(panel(title));
        for (const [legend, value] of Object.entries(values)) {
          const right = Math.abs(drawn[legend] - value) <= tolerance * value;
          assert.ok(right, `${title}: "${legend}" is not ${value} in ${JSON.stringify(drawn)}`);
        }
      }
    }
    for (const each of PANELS) await prometheus.read(each);
  });

  const troubled = async (...instances) => {
    prometheus.choose("instance", instances);
    return (await prometheus.read(panel("Agents with problems")))[""];
  };
  assert.deepEqual([await troubled(a, c), await troubled(a)], [1, 0]);
  await first.cli("drain", "--timeout", "1");
  await settled(async () => {
    const drawn = await prometheus.read(panel("Health of each agent"));
    assert.deepEqual(drawn, { [a]: verdict("Drained") });
  });
});
