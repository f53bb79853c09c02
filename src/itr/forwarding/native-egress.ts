/** Hands non-LISP packets to the kernel, and stops those that its routes lead back to us. */

import type { Clock } from "../../host/clock.ts";
import type { DataPlane, Packet } from "../../host/data-plane.ts";
import type { Egress } from "./egress.ts";
import { type Lap, LoopGuard } from "./loop-guard.ts";
import type { TrafficCounters } from "./traffic/counters.ts";

/** The kernel counts one hop, and a packet waits in the device's queue at most. */
const THROUGH_THE_KERNEL: Lap = { hops: 1, time: 250 };

export class NativeEgress {
  readonly #clock: Clock;
  readonly #plane: DataPlane;
  readonly #egress: Egress;
  readonly #traffic: TrafficCounters;
  readonly #loops = new LoopGuard(THROUGH_THE_KERNEL);

  constructor(clock: Clock, plane: DataPlane, egress: Egress, traffic: TrafficCounters) {
    this.#clock = clock;
    this.#plane = plane;
    this.#egress = egress;
    this.#traffic = traffic;
  }

  send(packet: Packet): void {
    if (this.#loops.returns(packet, this.#clock.now())) {
      this.#traffic.dropped(packet, "not_routable");
      return this.#egress.report("unreachable", packet);
    }
    this.#traffic.sentNatively(packet);
    if (this.#plane.sendNatively) this.#plane.sendNatively(packet);
    else this.#plane.deliver!(packet);
  }
}
