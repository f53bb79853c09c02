/** Plays the xTR that sends the demo's packets, and the far end that counts them. */

import { sleep } from "../../../io/real-clock.ts";
import { Address, int32At } from "../../../wire/address.ts";
import { Writer } from "../../../wire/bytes.ts";
import { DATA_HEADER } from "../../../wire/data-header.ts";
import { buildUdpPacket } from "../../../wire/ip.ts";
import { parseAddress } from "../../../wire/text.ts";
import { DATA_PORT } from "../../../wire/types.ts";
import { type Client, openClient } from "../../client.ts";
import { Failure } from "../../output.ts";

export const PACKETS_PER_SECOND = 1000;
const SEND_INTERVAL = 5;
/** After a stall the sender does not catch up by more than this, since socket buffers are small. */
const MAX_BURST = 50;
const MARKER_INTERVAL = 50;
const MAX_MARKERS = 600;
const SOURCE = parseAddress("198.51.100.1");
const DISCARD_PORT = 9;

/** The address of host `host` in the demo's prefix number `index`, a /24 in 10.0.0.0/8. */
export function eidAddress(index: number, host = 0): Address {
  return Address.of(4, 10 << 24 | index << 8 | host);
}

export interface PacketCount {
  sent: number;
  delivered: number;
}

export class Traffic {
  /** By packet number: the count that the packet belongs to, until it has arrived. */
  readonly #pending: (PacketCount | undefined)[] = [];
  readonly #tallies = new Map<Address, PacketCount>();
  readonly #sender: Client;
  readonly #farEnd: Client;
  #timer: ReturnType<typeof setInterval> | undefined;

  private constructor(sender: Client, farEnd: Client) {
    this.#sender = sender;
    this.#farEnd = farEnd;
    farEnd.listeners.add((bytes) => {
      const number = int32At(bytes, bytes.length - 4);
      if (this.#pending[number]) this.#pending[number].delivered++;
      this.#pending[number] = undefined;
    });
  }

  static async open(xtr: string, farEnd: string): Promise<Traffic> {
    const sender = await openClient([parseAddress(xtr)]);
    return new Traffic(sender, await openClient([parseAddress(farEnd)], undefined, DATA_PORT));
  }

  /** From now on, the packets for `agent` are added to the count that this returns. */
  beginPhase(agent: Address): PacketCount {
    const tally = { sent: 0, delivered: 0 };
    this.#tallies.set(agent, tally);
    return tally;
  }

  /**
   * Ends the phase of `agent`, and waits until the agent has worked through its queue. The last
   * packet may have been lost, so this sends marker packets, which belong to no phase, until one
   * arrives.
   */
  async drain(agent: Address): Promise<void> {
    this.#tallies.delete(agent);
    const markers = { sent: 0, delivered: 0 };
    while (markers.delivered === 0) {
      if (markers.sent === MAX_MARKERS) {
        throw new Failure(`the demo's agent at ${agent} has stopped forwarding`);
      }
      this.#send(agent, eidAddress(0, 1), markers);
      await sleep(MARKER_INTERVAL);
    }
  }

  /** Sends each agent the same packets, spread over `prefixes` destinations. */
  start(prefixes: number): void {
    let due = performance.now();
    let round = 0;
    this.#timer = setInterval(() => {
      const spacing = 1000 / PACKETS_PER_SECOND;
      for (
        due = Math.max(due, performance.now() - MAX_BURST * spacing);
        due < performance.now();
        due += spacing
      ) {
        // A stride with no factor in common with the count visits every prefix.
        const destination = eidAddress(round++ * 7919 % prefixes, 1);
        for (const [agent, tally] of this.#tallies) this.#send(agent, destination, tally);
      }
    }, SEND_INTERVAL);
  }

  stop(): void {
    clearInterval(this.#timer);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.stop();
    for (const each of [this.#sender, this.#farEnd]) await each[Symbol.asyncDispose]();
  }

  #send(agent: Address, destination: Address, tally: PacketCount): void {
    const number = new Writer().u32(this.#pending.push(tally) - 1).finish();
    const packet = buildUdpPacket(SOURCE, DISCARD_PORT, destination, DISCARD_PORT, number);
    tally.sent++;
    this.#sender.host.send(new Writer().zeros(DATA_HEADER).raw(packet).finish(), agent, DATA_PORT);
  }
}
