/**
 * A NAT rule that names no outgoing link also translates what goes into the device, and so does the
 * entry of a flow that was native a moment ago. A LISP packet needs its EID. So it gets that back,
 * and its connection an entry that translates nothing.
 */

import type { Clock } from "../../../host/clock.ts";
import type { Connection } from "../../../host/connection.ts";
import { isUnicast } from "../../../wire/address.ts";
import { flowHash } from "../../../wire/ip.ts";
import { inverse, isHeadless, translate, type Tuple, tupleOf } from "../../../wire/tuple.ts";
import { FlowMemory } from "./flow-memory.ts";
import { flowOf } from "./flows.ts";
import type { Judge } from "./judge.ts";
import type { BypassKernel } from "./kernel.ts";

export class SourceRestorer {
  readonly #clock: Clock;
  readonly #judge: Judge;
  readonly #kernel: BypassKernel;
  readonly #memory = new FlowMemory();

  constructor(clock: Clock, judge: Judge, kernel: BypassKernel) {
    this.#clock = clock;
    this.#judge = judge;
    this.#kernel = kernel;
  }

  /** Changes the packet in place. For a flow that stays as it is, it allocates once a second. */
  restore(bytes: Uint8Array, ip: number, length: number): void {
    const now = this.#clock.now();
    const flow = flowHash(bytes, ip, length);
    if (this.#memory.isLeftAlone(flow, now)) return;
    const packet = bytes.subarray(ip, ip + length);
    const tuple = tupleOf(packet);
    // The kernel's own announcements on the device.
    if (!isUnicast(tuple.destination)) return this.#memory.leaveAlone(flow, now);
    const key = this.#memory.keyOf(packet, tuple);
    const recent = this.#memory.recall(key, now);
    const connection = isHeadless(packet) ? undefined : this.#kernel.find(inverse(tuple), !recent);
    const before = connection ? this.#release(connection) : recent;
    if (!before) return this.#memory.leaveAlone(flow, now);
    this.#memory.remember(key, before, now);
    translate(packet, before);
  }

  /** Returns the tuple before NAT, if the connection is now free of it. */
  #release(connection: Connection): Tuple | undefined {
    const { original, reply, replied } = connection;
    const flow = flowOf(connection, this.#judge);
    const redirected = !original.destination.equals(reply.source) ||
      original.icmpType === undefined && original.destinationPort !== reply.sourcePort;
    if (!flow?.outbound || !flow.hidden || redirected) return undefined;
    // The far end of a native connection knows it by the translated address.
    const { kind } = this.#judge.verdictOn(flow.remote);
    if (kind === "native" || kind === "unknown" && replied) return undefined;
    this.#kernel.untranslate(connection);
    return original;
  }
}
