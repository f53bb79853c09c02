/**
 * Whether the kernel forwards. Only the operator switches that on: it opens the host to all links.
 */

import { problem } from "../../control/health/problem.ts";
import { libc } from "../../io/linux/libc.ts";
import { type Link, readLinks } from "../../io/linux/netlink/links.ts";
import { readRoutes } from "../../io/linux/netlink/routes.ts";
import { readSetting, settingText } from "../../io/linux/netlink/settings.ts";
import type { Family } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Plan } from "./plan.ts";
import type { SitePart } from "./site-part.ts";

const FORWARDING: Record<Family, string> = { 4: "ipv4/ip_forward", 6: "ipv6/conf/all/forwarding" };

/** RTPROT_RA: the route comes from a router advertisement. */
const ADVERTISED = 9;

/** The sysctl assignments that turn forwarding on, in order. Without libc, the host is not asked. */
export function forwardingSettings(families: Iterable<Family>): string[] {
  return [...new Set(families)].flatMap((family) => [
    ...family === 6 && libc ? keepingAdvertisements() : [],
    `${settingText(FORWARDING[family])}=1`,
  ]);
}

/** The assignments that `prefixes` still need. `loadLibc` must have succeeded. */
export function forwardingOff(prefixes: readonly Prefix[]): string[] {
  const families = [...new Set(prefixes.map(({ family }) => family))];
  return forwardingSettings(families.filter((family) => readSetting(FORWARDING[family]) === 0));
}

/**
 * When IPv6 forwarding is turned on, the kernel deletes the routes from router advertisements and
 * takes no more, except on links with accept_ra = 2. Only the links that have such routes get that
 * value, so that no host of the site can advertise itself to its router. Where accept_ra is 0, a
 * program such as systemd-networkd handles the advertisements, and the kernel leaves its routes.
 */
function keepingAdvertisements(): string[] {
  const hops = readRoutes(6, { protocol: ADVERTISED }).flatMap(({ hops }) => hops);
  return readLinks().filter(({ index }) => hops.some(({ link }) => link === index))
    .map(({ name }) => `ipv6/conf/${name}/accept_ra`)
    .filter((name) => readSetting(name)).map((name) => `${settingText(name)}=2`);
}

/**
 * Reports the site's links that the kernel does not forward for. Returns whether the kernel
 * forwards IPv4 for any of them.
 */
export function checkForwarding(plan: Plan, parts: readonly SitePart[]): boolean {
  const prefixes = parts.flatMap(({ prefixes }) => prefixes);
  const links = parts.flatMap(({ links }) => links);
  let some = false;
  for (const family of new Set(prefixes.map(({ family }) => family))) {
    const all = readSetting(FORWARDING[family]) !== 0;
    const forwards = (link: Link): boolean => family === 4 ? link.ipv4.forwarding !== 0 : all;
    if (all && links.every(forwards)) {
      some ||= family === 4;
      continue;
    }
    const used = parts.flatMap((part) =>
      part.linksTo(part.prefixes.filter((each) => each.family === family))
    );
    const off = used.filter((link) => !forwards(link));
    some ||= family === 4 && (all || off.length < used.length);
    const settings = all
      ? off.map(({ name }) => `${settingText(`ipv4/conf/${name}/forwarding`)}=1`)
      : forwardingSettings([family]);
    const details = { settings: settings.join(all ? " and " : ", then ") };
    const message = `the kernel does not forward the site's IPv${family} packets`;
    // If no link leads to the site, the site may be this machine alone, which needs no forwarding.
    if (off.length > 0) plan.problems.push(problem("forwarding_off", message, details));
    else if (used.length === 0 && !all) {
      plan.problems.push(problem("forwarding_unused", message, details));
    }
  }
  return some;
}
