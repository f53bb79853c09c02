/** Whether the kernel forwards at all. */

import { readSysctl } from "../../io/linux/libc.ts";
import type { Family } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";

const FORWARDING: Record<Family, string> = {
  4: "net.ipv4.ip_forward",
  6: "net.ipv6.conf.all.forwarding",
};

/** The sysctls that keep the kernel from forwarding for `prefixes`. `loadLibc` must have succeeded. */
export function forwardingOff(prefixes: readonly Prefix[]): string[] {
  return [...new Set(prefixes.map(({ family }) => FORWARDING[family]))]
    .filter((name) => readSysctl(name.replaceAll(".", "/")) === "0");
}
