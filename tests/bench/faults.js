/** Fault by fault, at 1,000 packets a second: packets lost and the longest delay. */

import {
  across,
  bothWays,
  cutOff,
  farSide,
  outward,
  routerPair,
  SERVICE,
  sidecarPair,
  through,
  warmSidecars,
} from "../support/faults.js";
import { sleep } from "../support/lab.js";
import { OOR_BIN, oorXtr } from "../support/oor.js";
import { rloc, Sites } from "../support/sites.js";
import { repeat, report } from "./measure.js";

const LEFT = ["10.1.0.0/24"];

/** So many that each packet of a run is the first for its prefix. */
const FRESH = 4000;

/** The worst of the runs. */
export function worst(results) {
  const [lost, longest] = ["lost", "longest"].map((name) =>
    Math.max(...results.map((each) => each[name]))
  );
  const none = results.every(({ sent, lost }) => sent === lost);
  return none ? "all lost" : `${lost.toLocaleString("en")} lost, ${Math.ceil(longest)} ms`;
}

export async function inSites(task) {
  await using sites = new Sites();
  return await task(sites);
}

/** OOR's xTR alone, and with a sidecar. `run(sites, server, startXtr)` measures. */
async function besideOor(fault, count, run) {
  if (!OOR_BIN) return report(fault, "needs OOR_BIN", "");
  const once = (sidecar) =>
    inSites(async (sites) => {
      const server = await farSide(sites, count);
      if (sidecar) await warmSidecars(sites, [sidecar], count, {}, { supervised: true });
      return await run(sites, server, () => oorXtr(sites, "a", LEFT, { sidecar }));
    });
  report(fault, worst(await repeat(() => once())), worst(await repeat(() => once("sidecar"))));
}

async function xtrFaults() {
  for (const down of [false, true]) {
    await besideOor(
      `The xTR has restarted${down ? ", and the Map-Server is down" : ""}`,
      1000,
      async (sites, server, startXtr) => {
        if (down) await server.stop();
        await startXtr();
        return across(sites, outward(1000), () => sleep(1800));
      },
    );
  }
}

export const EVENTS = {
  "is killed": (agent) => agent.replace("SIGKILL"),
  "gets SIGTERM": (agent) => agent.replace("SIGTERM"),
  "is upgraded by `restart`": (agent) => agent.cli("restart"),
  "hangs": (agent) => agent.replace("SIGSTOP"),
};

/** Each gives a supervised agent, and the traffic at a rate that passes it. */
export const ROLES = {
  async sidecar(sites) {
    await farSide(sites, 1000);
    const [agent] = await warmSidecars(sites, ["sidecar"], 1000, {}, { supervised: true });
    return [agent, (rate) => through(rloc("sidecar"), 1000, rate)];
  },
  async router(sites) {
    await farSide(sites, 0);
    const agent = await sites.startRouter("a", { supervised: true });
    await sites.connected();
    return [agent, bothWays];
  },
};

/** OOR is started again at once. It names a Proxy-ETR, or else it would pause for 2 s. */
const oorAgain = (signal) =>
  inSites(async (sites) => {
    await farSide(sites, 0);
    let xtr = await oorXtr(sites, "a", LEFT, { proxyEtr: "server" });
    await sites.connected();
    return repeat(() =>
      across(sites, bothWays(), async () => {
        await xtr.stop(signal);
        xtr = await oorXtr(sites, "a", LEFT, { proxyEtr: "server" });
      })
    );
  });

async function daemonFaults() {
  const oor = OOR_BIN
    ? {
      "is killed": worst(await oorAgain("SIGKILL")),
      "gets SIGTERM": worst(await oorAgain("SIGTERM")),
    }
    : {};
  for (const [role, setUp] of Object.entries(ROLES)) {
    await inSites(async (sites) => {
      const [agent, traffic] = await setUp(sites);
      for (const [what, event] of Object.entries(EVENTS)) {
        const results = await repeat(() =>
          agent.covered().then(() => across(sites, traffic(1000), () => event(agent)))
        );
        report(`A ${role}'s daemon ${what}`, role === "router" && oor[what] || "", worst(results));
      }
    });
  }
}

async function peerFaults() {
  for (const [what, signal] of [["is killed", "SIGKILL"], ["freezes", "SIGSTOP"]]) {
    const results = await repeat(() =>
      inSites(async (sites) => {
        await farSide(sites, FRESH);
        const [peer] = await warmSidecars(sites, ["b", "a"], FRESH, { xtr: undefined });
        const cold = await sites.startSidecar({
          peers: sites.peers,
          resolvers: [],
          bulk: { fetch: false },
          xtr: { addresses: ["192.0.2.254"] },
        });
        await cold.until(({ peers }) => peers.ready === 2);
        const [[, options], far] = through(rloc("sidecar"), FRESH);
        return await across(sites, [["core", options], far], () => peer.process.signal(signal));
      })
    );
    report(`One of two peers ${what}, while all is redirected`, "", worst(results));
  }
}

const serverFault = () =>
  besideOor(
    "The Map-Server restarts as 100 new flows begin",
    100,
    async (sites, server, startXtr) => {
      await startXtr();
      await server.stop();
      return across(sites, outward(100), () => server.start(), { before: 0, after: 2500 });
    },
  );

async function machineFaults() {
  const pairs = {
    "sidecars": async (sites) => {
      const server = await farSide(sites, 1000);
      return { server, ...await sidecarPair(sites, 1000), traffic: through(SERVICE, 1000) };
    },
    "routers": async (sites) => ({ ...await routerPair(sites), traffic: bothWays() }),
  };
  for (const [name, setUp] of Object.entries(pairs)) {
    const results = await repeat(() =>
      inSites(async (sites) => {
        const { server, roles, traffic } = await setUp(sites);
        const [active] = await roles();
        await server.stop();
        return await across(sites, traffic, () => cutOff(sites, active));
      })
    );
    report(`One of two ${name} loses its machine, and the Map-Server is down`, "", worst(results));
  }
}

export async function faults() {
  for (const each of [xtrFaults, daemonFaults, peerFaults, serverFault, machineFaults]) {
    await each();
  }
}
