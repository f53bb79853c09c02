/** Whether the kernel forwards. That is the operator's to switch on: it opens the host to all links. */

import type { Link } from "../../io/linux/netlink/links.ts";
import { readSetting, settingText } from "../../io/linux/netlink/settings.ts";
import type { Family } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Plan } from "./plan.ts";
import type { SitePart } from "./site-part.ts";

const FORWARDING: Record<Family, string> = { 4: "ipv4/ip_forward", 6: "ipv6/conf/all/forwarding" };

/** The sysctls that keep the kernel from forwarding for `prefixes`. `loadLibc` must have succeeded. */
export function forwardingOff(prefixes: readonly Prefix[]): string[] {
  return [...new Set(prefixes.map(({ family }) => FORWARDING[family]))]
    .filter((name) => readSetting(name) === 0).map(settingText);
}

/**
 * Reports the links with the site's hosts that the kernel does not forward for. Returns whether
 * it forwards IPv4 for one.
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
    const names = all
      ? off.map(({ name }) => `ipv4/conf/${name}/forwarding`)
      : [FORWARDING[family]];
    const remedy = `set ${names.map((name) => `${settingText(name)}=1`).join(" and ")}`;
    const message = `the kernel does not forward the site's IPv${family} packets`;
    // Without such a link, the site may be this machine alone.
    if (off.length > 0) plan.fail("forwarding", message, remedy);
    else if (used.length === 0 && !all) plan.note("forwarding", message, remedy);
  }
  return some;
}
