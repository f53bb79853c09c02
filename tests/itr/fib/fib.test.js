/** A back end that forwards by the FIB's routes, as the kernel would. */

import assert from "node:assert/strict";
import { NONE } from "../../../src/table/columns.ts";
import { A, ETR, OTHER_ETR, SERVER } from "../../support/domain.js";
import { Fabric, hosts, PROXY_ETR, subnets } from "../../support/fabric.js";
import { eid, entry, range } from "../../support/messages.js";
import { Random } from "../../support/random.js";

class Backend {
  routes = new Map();
  /** Calls that have changed nothing. */
  needless = 0;

  set(route) {
    if (this.routes.has(`${route.prefix}`) && this.describe(`${route.prefix}`) === textOf(route)) {
      this.needless++;
    }
    this.routes.set(`${route.prefix}`, route);
  }

  delete(prefix) {
    if (!this.routes.delete(`${prefix}`)) this.needless++;
  }

  clear() {
    this.routes.clear();
  }

  describe(prefix) {
    return this.routes.has(prefix) ? textOf(this.routes.get(prefix)) : undefined;
  }

  match(host) {
    return [...this.routes.values()].filter(({ prefix }) => prefix.covers(eid(host)))
      .sort((a, b) => b.prefix.length - a.prefix.length)[0];
  }
}

const textOf = ({ action, nextHops, reportUse }) =>
  `${action} ${nextHops.map(({ address }) => address)}${reportUse ? " report" : ""}`;

function attached(fabric, more) {
  const a = fabric.sidecar(A, { peers: false, ...more });
  const [{ fib }, backend] = [a.agent.itr, new Backend()];
  fib.attach(backend);
  /** Traffic that goes past the daemon, and is reported each second. */
  const use = (host, seconds) =>
    range(seconds, () => {
      fib.reportUse(eid(host));
      fabric.world.run(1000);
    });
  return { a, fib, backend, use };
}

Deno.test("use from outside resolves, probes and refreshes, and each change reaches the back end", () => {
  const [prefix, host] = ["10.1.0.0/24", "10.1.0.1"];
  const locators = [{ address: ETR, priority: 1 }, { address: OTHER_ETR, priority: 2 }];
  const fabric = new Fabric({ sites: [], mappings: [{ eid: prefix, ttl: "2m", locators }] });
  const [etr] = [ETR, OTHER_ETR].map((each) => fabric.plainEtr(each, [prefix], { servers: [] }));
  const { a, backend, use } = attached(fabric);
  use(host, 1);
  assert.equal(backend.describe(prefix), `encapsulate ${ETR}`);
  use(host, 300);
  assert.deepEqual([backend.describe(prefix), a.counters.misses], [`encapsulate ${ETR}`, 0]);
  etr.kill();
  use(host, 15);
  assert.equal(backend.describe(prefix), `encapsulate ${OTHER_ETR}`);
  fabric.world.run(240_000);
  assert.equal(backend.describe(prefix), undefined, "it has expired");
  use("203.0.113.1", 1);
  assert.equal(textOf(backend.match("203.0.113.1")), `native ${PROXY_ETR}`);
  assert.equal(backend.needless, 0);
});

Deno.test("an entry that is not confirmed asks for its first packet, which has it confirmed", () => {
  const fabric = new Fabric({ sites: [], mappings: [entry("10.1.0.0/24", ETR)] });
  fabric.plainEtr(ETR, ["10.1.0.0/24"], { servers: [] });
  const { a, backend, use } = attached(fabric);
  use("10.1.0.1", 1);
  a.agent.cacheOwner.apply({ kind: "member-left", rloc: eid(ETR).address });
  fabric.world.run(10);
  assert.equal(backend.describe("10.1.0.0/24"), `encapsulate ${ETR} report`);
  use("10.1.0.1", 1);
  assert.equal(backend.describe("10.1.0.0/24"), `encapsulate ${ETR}`);
});

Deno.test("after any events, the back end forwards as the daemon does", () => {
  for (const seed of range(8)) {
    const random = new Random(seed + 1);
    const fabric = new Fabric();
    const prefixes = [...subnets(4), "10.1.0.0/22"];
    const etrs = [ETR, OTHER_ETR].map((each) =>
      fabric.plainEtr(each, [], { ttl: 1 + random.below(3), merge: true })
    );
    const resolvers = [{ address: SERVER, bulk: random.chance(0.5) }];
    const { a, fib, backend } = attached(fabric, { resolvers, cache: { max_entries: 5 } });
    const toggle = (machine) => machine.running ? machine.kill() : machine.start();
    let routed = 0;
    for (let step = 0; step < 60; step++) {
      random.pick([
        () => random.pick(etrs).holds(prefixes.filter(() => random.chance(0.5))),
        () => random.pick(etrs).holds(prefixes.filter(() => random.chance(0.5))),
        () => toggle(random.pick([...etrs, fabric.server])),
        () => fabric.traffic(a, hosts(5), 5000, 500),
        () => fabric.traffic(a, hosts(5), 5000, 500),
        () => random.chance(0.2) && a.agent.itr.clearCache(),
      ])();
      fabric.world.run(random.below(20) * 1000);
      const differs = () =>
        hosts(5).filter((host) => {
          const { slot, action, to } = a.agent.itr.decider.foresee(eid(host), 0, "xtr");
          const route = backend.match(host);
          if (slot === NONE) return route !== undefined;
          routed++;
          return `${route?.prefix}` !== `${a.agent.cache.table.prefixOf(slot)}` ||
            route.action !== fib.actionOf(slot) ||
            action === "encapsulate" && !route.nextHops.some(({ address }) => address.equals(to));
        });
      // An expiry is reported within a second.
      fabric.world.until(() => differs().length === 0, 1100);
    }
    assert.ok(
      routed > 20 && backend.needless === 0,
      `seed ${seed}: ${routed} routed, ${backend.needless} needless`,
    );
  }
});
