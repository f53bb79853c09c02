/** Numbers, times and records, as people read them. */

import type { RecordRow } from "../control/rows.ts";

/** 1204 as "1,204". */
export function count(value: number): string {
  return `${value}`.replace(/\B(?=(\d{3})+$)/g, ",");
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

export function eidText({ eid, instance }: RecordRow): string {
  return instance === 0 ? eid : `[${instance}]${eid}`;
}

export function ttlText({ ttl }: RecordRow): string {
  return ttl === 0 ? "0" : span(ttl * 60);
}

/** Each locator with its priority and weight, or the action of a negative record. */
export function locatorsText({ locators, action }: RecordRow): string {
  const each = locators.map(({ address, priority, weight, reachable }) =>
    `${address} (${priority}/${weight}${reachable ? "" : ", down"})`
  );
  return action ?? each.join(", ");
}
