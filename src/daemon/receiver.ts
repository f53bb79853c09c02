/** Hands what the sockets receive to the agent. */

import type { Agent } from "../agent/agent.ts";
import { dispatch } from "../agent/dispatch.ts";
import type { Stream } from "../host/host.ts";
import { Repeats } from "../host/repeats.ts";
import type { DropReason } from "../host/stats.ts";
import type { Receiver } from "../io/sockets/network.ts";
import { type Address, isAmong } from "../wire/address.ts";
import type { Log } from "./log.ts";

export class AgentReceiver implements Receiver {
  /** Present while the agent runs. */
  agent: Agent | undefined;
  /** When another agent was last heard through the multicast group. */
  groupHeardAt: number | undefined;
  /** Set it to have the next sender of a datagram that is dropped for that reason put in `strangers`. */
  sought: DropReason | undefined;
  readonly strangers: Map<string, string> = new Map();
  lastSendFailure: string | undefined;
  #sendFailures: Repeats | undefined;
  readonly #log: Log;
  readonly #onFault: (error: unknown) => void;

  constructor(log: Log, onFault: (error: unknown) => void) {
    this.#log = log;
    this.#onFault = onFault;
  }

  readonly control = (bytes: Uint8Array, from: Address, port: number, service?: Address): void => {
    const before = this.#soughtDrops();
    try {
      if (this.agent) dispatch(this.agent, bytes, from, port, service);
    } catch (error) {
      this.#onFault(error);
    }
    if (before !== this.#soughtDrops()) this.#suspect(from);
  };

  data(bytes: Uint8Array, at: number, end: number, from: Address, ttl: number, tos: number): void {
    const before = this.#soughtDrops();
    this.agent?.itr?.forwarder.fromNetwork(bytes, at, end, from, ttl, tos);
    if (before !== this.#soughtDrops()) this.#suspect(from);
  }

  heardGroup(from: Address): void {
    const host = this.agent?.host;
    if (host && !isAmong(host.rlocs, from)) this.groupHeardAt = host.clock.now();
  }

  accepted(stream: Stream): void {
    if (this.agent) this.agent.acceptor.accept(stream);
    else stream.abort();
  }

  refused(to: Address): void {
    this.agent?.itr?.portRefused(to);
  }

  sendFailed(to: Address, reason: string): void {
    const host = this.agent?.host;
    if (host) {
      host.stats.drops.send_failed++;
      this.#sendFailures ??= new Repeats(host.clock);
    }
    this.lastSendFailure = `${to}: ${reason}`;
    if (this.#sendFailures?.isNews(reason) === false) return;
    this.#log.write("send_failed", `cannot send to ${this.lastSendFailure}`);
  }

  warn(message: string): void {
    this.#log.write("setup_warning", message);
  }

  #soughtDrops(): number | undefined {
    return this.sought && this.agent?.host.stats.drops[this.sought];
  }

  #suspect(sender: Address): void {
    this.strangers.set(this.sought!, `${sender}`);
    this.sought = undefined;
  }
}
