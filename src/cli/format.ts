/** Numbers, times and records, as people read them. */

import type { LocatorRow, RecordRow } from "../control/rows.ts";
import { count, counted } from "../host/counts.ts";
import type { Amount } from "../itr/forwarding/traffic/by-address.ts";

export { count, counted };

/** Such as "999 B" or "1.50 MB", in powers of 1,000. */
export function size(value: number, unit = "B"): string {
  let step = 0;
  for (; value >= 999.5 && step < SCALES.length - 1; step++) value /= 1000;
  return `${step === 0 ? Math.round(value) : value.toPrecision(3)} ${SCALES[step]}${unit}`;
}

const SCALES = ["", "k", "M", "G", "T", "P", "E"];

/** Such as "1,204 packets, 1.50 MB". */
export function amountText({ packets, bytes }: Amount): string {
  return `${counted(packets, "packet")}, ${size(bytes)}`;
}

/** Such as "0.3s", "42s", "5m07s", "23h59m" or "3d04h". */
export function span(seconds: number): string {
  if (seconds < 9.95) return `${seconds.toFixed(1)}s`;
  const whole = Math.round(seconds);
  for (const [size, unit, subsize, subunit] of UNITS) {
    if (whole < size) continue;
    const rest = Math.floor(whole % size / subsize);
    return `${Math.floor(whole / size)}${unit}${
      rest > 0 ? `${rest}`.padStart(2, "0") + subunit : ""
    }`;
  }
  return `${whole}s`;
}

const UNITS = [[86_400, "d", 3600, "h"], [3600, "h", 60, "m"], [60, "m", 1, "s"]] as const;

export function ago(seconds: number | null): string {
  return seconds === null ? "never" : `${span(seconds)} ago`;
}

export function eidText({ eid, instance }: Pick<RecordRow, "eid" | "instance">): string {
  return instance === 0 ? eid : `[${instance}]${eid}`;
}

export function ttlText({ ttl }: RecordRow): string {
  return ttl === 0 ? "0" : span(ttl * 60);
}

/** Each locator with its priority and weight, or the action of a negative record. */
export function locatorsText({ locators, action }: RecordRow): string {
  return action ?? locators.map(locatorText).join(", ");
}

function locatorText(locator: LocatorRow): string {
  const { name, priority, weight, reachable, unusable } = locator;
  const label = name === undefined ? "" : ` "${shortened(name)}"`;
  const remarks = `${reachable ? "" : ", down"}${unusable ? `, unusable: ${unusable}` : ""}`;
  return `${routeText(locator)}${label} (${priority}/${weight}${remarks})`;
}

/** ">" leads to the next hop, and "+" joins those that each get a copy. */
function routeText({ address, route, hops }: LocatorRow): string {
  if (!hops?.length) return shortened(address);
  const each = hops.map(({ addresses, lookup, level }, index) => {
    const joint = route === "replication" && level === hops[index - 1]?.level ? " + " : " > ";
    return `${index > 0 ? joint : ""}${lookup ? "lookup " : ""}${addresses.join(" or ") || "?"}`;
  });
  return `${each.join("")}${route === "nat" ? " behind NAT" : ""}`;
}

/** Longer names and encodings are cut. The JSON has them whole. */
const LONGEST_FIELD = 48;

function shortened(text: string): string {
  return text.length > LONGEST_FIELD ? `${text.slice(0, LONGEST_FIELD - 3)}...` : text;
}
