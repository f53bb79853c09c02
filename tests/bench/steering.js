/** A router's routes at size, and what one host's load costs another. */

import { across, bothWays } from "../support/faults.js";
import { counter, MODES } from "../support/host.js";
import { sleep } from "../support/lab.js";
import { entry, range } from "../support/messages.js";
import { MASQUERADE, NatSites, OUTSIDE, ruleset } from "../support/nat-sites.js";
import { RIGHT, rloc, SITE_KEY, Sites } from "../support/sites.js";
import { inTurns, median, ratio, repeat, report, spread, verdict } from "./measure.js";
import { gigabits } from "./throughput.js";

const SCANNER = "10.1.0.3";

/** Every other /24 from 20.0.0.0 on, so that no two can be joined. */
const scattered = (index) =>
  `${20 + (index >>> 15)}.${index >>> 7 & 255}.${2 * (index & 127)}.0/24`;

const delayed = ({ lost, longest }) => `${lost} lost; longest delay ${longest.toFixed(1)} ms`;

/** The longest round trip of 500 pings a second during `event`, which `ping` times in the kernel. */
async function longestRoundTrip(sites, event) {
  const ping = sites.spawn(sites.inside("left", "ping", "-q", "-i", "0.002", "-w", "60", RIGHT));
  await event();
  return Number(/ = [\d.]+\/[\d.]+\/([\d.]+)/.exec((await ping.stop("SIGINT")).stdout)[1]);
}

/** Two routers, of which "a" has `count` more prefixes. Returns the seconds that its start took too. */
async function withPrefixes(sites, count, tun) {
  const prefixes = ["10.0.0.0/10", "2001:db8::/40", "20.0.0.0/6"];
  const server = await sites.startServer({ sites: [{ name: "all", key: SITE_KEY, prefixes }] });
  await sites.startRouter("far");
  sites.ip("a", "route add 20.0.0.0/6 via 10.1.0.2");
  const a = await sites.startRouter("a", { tun });
  await a.stop("SIGTERM");
  a.configure({
    database: [...a.config.database, ...range(count, (each) => entry(scattered(each), rloc("a")))],
  });
  const startedAt = performance.now();
  await a.start();
  await sites.connected();
  const seconds = (performance.now() - startedAt) / 1000;
  await server.until((status) => status.server.registrations >= count + 4, 120_000);
  return { a, seconds };
}

async function manyPrefixes(mode, tun) {
  await using few = new Sites();
  await using many = new Sites();
  await withPrefixes(few, 10, tun);
  const { a, seconds } = await withPrefixes(many, 100_000, tun);
  const row = (work, ...rest) => report(`100,000 prefixes, overlay ${mode}: ${work}`, ...rest);
  row("start, s", "", seconds.toFixed(1), verdict(10, seconds <= 10));
  const speed = await inTurns({ few, many }, gigabits);
  row(
    "one TCP stream, Gbit/s",
    `ten prefixes ${spread(speed.few, 2)}`,
    spread(speed.many, 2),
    ratio(speed.many, speed.few, 0.9),
  );
  const damage = async () => {
    for (let times = 0; times < 3; times++) {
      many.ip("a", `route del ${scattered(times)} table 4341`, "link set lo up");
      await sleep(2000);
    }
  };
  const quiet = await repeat(() => longestRoundTrip(few, () => sleep(6000)));
  const repairs = await repeat(() => longestRoundTrip(many, damage));
  row(
    "longest round trip during repairs, ms",
    `ten prefixes, at rest ${spread(quiet, 1)}`,
    spread(repairs, 1),
    verdict(10, median(repairs) <= 10),
  );
  const stoppedAt = performance.now();
  await a.stop("SIGTERM");
  const left = many.sh("a", "(ip rule; ip route show table all) | grep -c 'proto 14[23]'").trim();
  row(
    "stop",
    "",
    `${
      ((performance.now() - stoppedAt) / 1000).toFixed(1)
    } s; the fence has ${left} rules and routes`,
  );
}

async function fullMainTable() {
  await using sites = new NatSites();
  sites.nft("a", ruleset({ snat: MASQUERADE }));
  const routes = range(
    1_000_000,
    (each) =>
      `route add ${100 + (each >>> 16)}.${each >>> 8 & 255}.${each & 255}.0/24 via 192.0.2.254\n`,
  );
  Deno.writeTextFileSync(
    sites.path("routes"),
    `${routes.join("")}route add 203.0.113.0/24 via 192.0.2.254\n`,
  );
  sites.sh("a", `ip -batch ${sites.path("routes")}`);
  const { server } = await sites.startAll();
  let changes = 0;
  const churn = async () => {
    for (const end = changes + 12; changes < end; changes++) {
      sites.ip(
        "a",
        `route add 99.0.${changes}.0/24 via 192.0.2.254`,
        `address add 172.16.${changes}.1/24 dev lan`,
      );
      await sleep(500);
    }
  };
  await sites.connected();
  const repairs = await repeat(() => longestRoundTrip(sites, churn));
  await server.stop();
  const counts = await sites.ping("left", OUTSIDE, 1, "-W", "8") === 1;
  report(
    "A main table of a million routes: longest round trip while addresses come, ms",
    "",
    `${spread(repairs, 1)}; its last route ${counts ? "counts" : "does NOT count"} in an outage`,
    verdict(10, median(repairs) <= 10 && counts),
  );
}

async function masquerading(tun, server) {
  const sites = new NatSites();
  sites.nft("a", ruleset({ snat: MASQUERADE }));
  sites.ip("left", `address add ${SCANNER}/24 dev br0`);
  sites.ip("core", "route add blackhole default");
  await sites.startServer(server);
  const [a] = await Promise.all([sites.startRouter("a", { tun }), sites.startRouter("far")]);
  await sites.connected();
  const spray = (...args) => sites.run(sites.script("left", "spray.js", SCANNER, ...args));
  return { sites, a, spray };
}

async function scan(mode, tun) {
  const { sites, a, spray } = await masquerading(tun);
  await using _ = sites;
  for (
    const [what, first, step] of [["the Internet", "32.0.0.1", 9973], [
      "10.0.0.0/8",
      "10.4.0.1",
      61,
    ]]
  ) {
    const result = await across(sites, bothWays(), () => spray(first, step, 200_000, 20_000));
    report(
      `Overlay ${mode}: a LISP flow while another host scans ${what} at 20,000 packets a second`,
      "",
      delayed(result),
      verdict("0 lost", result.lost === 0),
    );
  }
  await spray("64.0.0.1", 257, 250_000, 25_000);
  const tracked = Number(sites.sh("a", "cat /proc/sys/net/netfilter/nf_conntrack_count"))
    .toLocaleString("en");
  const reload = await across(
    sites,
    bothWays(),
    () => a.reload({ database: [...a.config.database, entry("10.3.0.0/24", rloc("a"))] }),
  );
  report(
    `Overlay ${mode}: a reload that adds a prefix, with ${tracked} tracked connections`,
    "",
    delayed(reload),
    verdict("0 lost", reload.lost === 0),
  );
}

async function scatteredSites() {
  const { sites, spray } = await masquerading({}, {
    mappings: range(2000, (each) => entry(scattered(8 * each).replace("/24", "/30"), rloc("far"))),
  });
  await using _ = sites;
  const translated = counter(sites, "core", `ip daddr 20.0.0.0/8 ip saddr ${rloc("a")}`);
  await spray("20.0.0.5", 408, 20_000, 2000);
  await sleep(3500);
  report(
    "20,000 destinations between 2,000 sites, with masquerading",
    "",
    `${translated().toLocaleString("en")} leave translated, ${sites.leaked} untranslated`,
    verdict("all", translated() === 20_000),
  );
}

export async function steering() {
  for (const [mode, tun] of Object.entries(MODES)) await manyPrefixes(mode, tun);
  await fullMainTable();
  for (const [mode, tun] of Object.entries(MODES)) await scan(mode, tun);
  await scatteredSites();
}
