/** Another implementation's xTR restarts beside our sidecar, while the mapping system is down. */

import { eventually } from "../support/lab.js";
import { lispersXtr, WITH_LISPERS } from "../support/lispers.js";
import { oorXtr, WITH_OOR } from "../support/oor.js";
import { farMappings, prefixesOf, rloc, Sites } from "../support/sites.js";

/** Packets a second: for the first packet to each prefix, and for the others. */
const RATES = [500, 500];
/**
 * lispers.net runs a program for each locator that it caches, and so takes only some 80 records a
 * second. It also goes through its whole map-cache for each packet.
 */
const SLOW = [50, 150];

const oor = (more) => ({
  ...more,
  options: WITH_OOR,
  start: (sites) => oorXtr(sites, "a", prefixesOf("a"), { sidecar: "sidecar", ...more }),
});

const lispers = (more) => ({
  options: WITH_LISPERS,
  rates: more.rates ?? SLOW,
  learningRate: more.defaultRoute ? undefined : SLOW[0],
  start: (sites) =>
    lispersXtr(sites, "a", prefixesOf("a"), {
      roles: ["itr"],
      resolver: "sidecar",
      debug: false,
      ...more,
    }),
});

export const REFILL_SETUPS = {
  "OOR without a Proxy-ETR": oor({ proxyEtr: null }),
  "OOR without a Proxy-ETR, at 2,000 a second": oor({ proxyEtr: null, rates: [2000, 2000] }),
  "OOR with the agent as Proxy-ETR": oor({}),
  "OOR with the agent as Proxy-ETR, instance 7": oor({ instance: 7 }),
  "lispers.net": lispers({}),
  "lispers.net, at 200 a second": lispers({ rates: [200, 150] }),
  "lispers.net with a default route to the agent": lispers({
    defaultRoute: "sidecar",
    rates: RATES,
  }),
};

/** With refill, the set-ups in `TARGETED` may lose this many of 3,000 packets. */
export const TARGET = 30;
export const TARGETED = ["OOR without a Proxy-ETR", "lispers.net"];

/** The packets lost of three to each of `prefixes`, for each restart that `repeat` makes. */
export async function refillLoss(
  setup,
  prefixes,
  refill,
  repeat,
) {
  const { start, instance, rates: [cold, warm] = RATES, learningRate = cold } = setup;
  await using sites = new Sites();
  const server = await sites.startServer(
    { mappings: farMappings(prefixes, instance) },
    4,
    instance,
  );
  let [xtr] = await Promise.all([
    start(sites),
    sites.startSidecar({ xtr: { addresses: [rloc("a")], refill } }),
    sites.startRouter("far", { instance, prefixes: ["10.64.0.0/10"] }),
  ]);
  await sites.sweep(prefixes, 1, learningRate);
  await eventually(async () => await sites.sweep(prefixes, 1, warm) === prefixes);
  await server.stop();
  return await repeat(async () => {
    await xtr.stop();
    xtr = await start(sites);
    const first = await sites.sweep(prefixes, 1, cold);
    return 3 * prefixes - first - await sites.sweep(prefixes, 2, warm);
  });
}
