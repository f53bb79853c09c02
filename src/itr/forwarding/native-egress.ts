/** Hands non-LISP packets to the kernel, and stops those that its routes lead back to us. */

import type { DataPlane, Packet } from "../../host/data-plane.ts";
import type { Host } from "../../host/host.ts";
import type { Egress } from "./egress.ts";
import { type Lap, LoopGuard } from "./loop-guard.ts";

/** The kernel counts one hop, and a packet waits in the device's queue at most. */
const THROUGH_THE_KERNEL: Lap = { hops: 1, time: 250 };

export class NativeEgress {
  readonly #host: Host;
  readonly #plane: DataPlane;
  readonly #egress: Egress;
  readonly #loops = new LoopGuard(THROUGH_THE_KERNEL);

  constructor(host: Host, plane: DataPlane, egress: Egress) {
    this.#host = host;
    this.#plane = plane;
    this.#egress = egress;
  }

  send(packet: Packet): void {
    const { clock, stats } = this.#host;
    if (this.#loops.returns(packet, clock.now())) {
      stats.drops.not_routable++;
      return this.#egress.report("unreachable", packet);
    }
    stats.counters.native++;
    if (this.#plane.sendNatively) this.#plane.sendNatively(packet);
    else this.#plane.deliver!(packet);
  }
}
