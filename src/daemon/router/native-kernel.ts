/** The kernel as the bypass sees it. What the kernel refuses is noted here, and not thrown. */

import type { Clock } from "../../host/clock.ts";
import type { Connection } from "../../host/connection.ts";
import type { Packet } from "../../host/data-plane.ts";
import { errnoText } from "../../io/linux/libc.ts";
import { Protocol } from "../../io/linux/netlink/netlink.ts";
import {
  addRoute,
  deleteRoute,
  forwardedThrough,
  readAllRoutes,
  type Route,
  routeTo,
  RouteType,
} from "../../io/linux/netlink/routes.ts";
import type { Poller } from "../../io/linux/poller.ts";
import type { Conntrack } from "../../io/linux/tracking/conntrack.ts";
import { SideDoor } from "../../io/linux/tracking/side-door.ts";
import type { Tun } from "../../io/linux/tun/tun.ts";
import { SystemError } from "../../io/system-error.ts";
import type { BypassKernel } from "../../itr/forwarding/bypass/kernel.ts";
import type { Address } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Tuple } from "../../wire/tuple.ts";

export interface NativeKernelParts {
  readonly clock: Clock;
  readonly poller: Poller;
  readonly tun: Tun;
  readonly conntrack: Conntrack;
  readonly table: number;
  /** Puts back the routes that are missing. Throws a `SystemError`. */
  mend(): void;
}

/** Unlike that of any steering route, so that neither replaces the other. */
const METRIC = 4341;

/** Between two tries at a side door that does not open. */
const DOOR_PAUSE = 10_000;

/** Between two repairs for a packet that finds its route missing. */
const MEND_PAUSE = 100;

export class NativeKernel implements BypassKernel {
  /** Why the last route could not be added, and why packets cannot be replayed. */
  routeFailure: string | undefined;
  doorFailure: string | undefined;

  readonly #parts: NativeKernelParts;
  readonly #door = new SideDoor();
  #doorFailedAt = -Infinity;
  #mendedAt = -Infinity;

  constructor(parts: NativeKernelParts) {
    this.#parts = parts;
  }

  get paused(): boolean {
    return this.#parts.poller.paused;
  }

  /** The bypasses in the table. Throws a `SystemError`. */
  routes(): Prefix[] {
    const filter = { table: this.#parts.table, protocol: Protocol.bypass };
    return readAllRoutes(filter).map(({ to }) => to);
  }

  /** Whether the table leads into the device already. Throws a `SystemError`. */
  steers(): boolean {
    const { table, tun } = this.#parts;
    return readAllRoutes({ table, link: tun.index }).length > 0;
  }

  addRoute(prefix: Prefix): boolean {
    const result = attempt(() => addRoute(this.#routeFor(prefix)));
    this.routeFailure = result instanceof SystemError
      ? result.message
      : result === 0
      ? undefined
      : errnoText(result);
    return result === 0;
  }

  /** One that stays is found in the next round of the watch, and goes then. */
  deleteRoute(prefix: Prefix): void {
    attempt(() => deleteRoute(this.#routeFor(prefix)));
  }

  entersDevice(from: Address, to: Address): boolean {
    const leavesBy = attempt(() => {
      const link = this.#linkOf(from);
      return link ? forwardedThrough(from, to, link) : routeTo(to, { from })?.hops[0]?.link;
    });
    return leavesBy === this.#parts.tun.index;
  }

  find(tuple: Tuple, likely: boolean): Connection | undefined {
    const found = attempt(() => this.#parts.conntrack.find(tuple, likely));
    return found instanceof SystemError ? undefined : found;
  }

  forget(connection: Connection): void {
    attempt(() => this.#parts.conntrack.forget(connection));
  }

  untranslate(connection: Connection): void {
    attempt(() => this.#parts.conntrack.untranslate(connection));
  }

  list(each: (entry: Connection) => void, done: (work?: number) => void, block: boolean): void {
    const { conntrack, clock } = this.#parts;
    // A timer's fault is logged, and the daemon goes on.
    conntrack.list(each, done, block).catch((fault) =>
      clock.after(0, () => {
        throw fault;
      })
    );
  }

  replay(packets: readonly Uint8Array[], { source, destination }: Tuple): boolean {
    const now = performance.now();
    const link = attempt(() => {
      const link = this.#linkOf(source);
      const comesBack = (): boolean =>
        forwardedThrough(source, destination, link!) === this.#parts.tun.index;
      if (!link || !comesBack()) return link;
      if (now - this.#mendedAt < MEND_PAUSE) return undefined;
      this.#mendedAt = now;
      this.#parts.mend();
      return comesBack() ? undefined : link;
    });
    if (typeof link !== "number" || now - this.#doorFailedAt < DOOR_PAUSE) return false;
    const failure = attempt(() => packets.forEach((packet) => this.#door.enter(packet, link)));
    this.doorFailure = failure?.message;
    if (!failure) return true;
    this.#doorFailedAt = now;
    this.#door.close();
    return false;
  }

  deliver(packet: Packet): void {
    this.#parts.tun.deliver(packet);
  }

  close(): void {
    this.#door.close();
  }

  /** The link that packets from `source` are expected on. The machine's own come on none. */
  #linkOf(source: Address): number | undefined {
    const route = routeTo(source);
    const link = route?.type === RouteType.unicast ? route.hops[0]?.link : undefined;
    return link === this.#parts.tun.index ? undefined : link;
  }

  #routeFor(to: Prefix): Route {
    const { table } = this.#parts;
    return {
      to,
      table,
      type: RouteType.throw,
      protocol: Protocol.bypass,
      metric: METRIC,
      hops: [],
    };
  }
}

function attempt<T>(action: () => T): T | SystemError {
  try {
    return action();
  } catch (error) {
    if (error instanceof SystemError) return error;
    throw error;
  }
}
