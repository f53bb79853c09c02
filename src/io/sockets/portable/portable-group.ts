/** A multicast group on the portable sockets, which name a link by an address or a name. */

import type { Socket as UdpSocket } from "node:dgram";
import { type Address, isLoopback } from "../../../wire/address.ts";
import { fileProblem } from "../../system-error.ts";
import type { GroupState } from "../network.ts";
import type { Rloc } from "../uplinks/rloc-set.ts";

/** The name of the loopback link, where an RLOC's group would hear nobody. */
const LOOPBACK = /^lo\d*$/;

export class PortableGroup implements GroupState {
  readonly group: Address;
  link: string | undefined;
  problem: GroupState["problem"];
  joins = 0;

  readonly #socket: UdpSocket;
  readonly #wanted: string | undefined;
  /** The interfaces at the start, after which the permission to read them is dropped. */
  readonly #interfaces = Deno.networkInterfaces();
  #through: string | undefined;

  constructor(socket: UdpSocket, group: Address, wanted: string | undefined) {
    this.#socket = socket;
    this.group = group;
    this.#wanted = wanted;
  }

  /** `control` is the socket of `rloc`, which sends to the group. */
  review(rloc: Rloc, control: UdpSocket | undefined, ttl: number): void {
    const { group } = this;
    const family = `IPv${group.family}`;
    const others = this.#interfaces.filter((each) =>
      each.family === family && !LOOPBACK.test(each.name)
    );
    const hidden = LOOPBACK.test(rloc.link ?? "") && !isLoopback(rloc.address);
    const names = new Set(others.map(({ name }) => name));
    const link = this.#wanted ??
      (!hidden ? rloc.link : names.size === 1 ? others[0].name : undefined);
    const address = link === rloc.link
      ? `${rloc.address}`
      : this.#interfaces.find((each) => each.family === family && each.name === link)?.address;
    const up = rloc.state === "up" && control !== undefined;
    const through = !up || !address
      ? undefined
      : group.family === 4
      ? address
      : link && `::%${link}`;
    this.link = link;
    if (through && through === this.#through) return;
    this.problem = through
      ? undefined
      : !up
      ? "link down"
      : link
      ? "no such link"
      : "no link chosen";
    this.#leave();
    if (!through) return;
    try {
      this.#socket.addMembership(`${group}`, through);
      this.#through = through;
      control!.setMulticastInterface(through);
      control!.setMulticastTTL(ttl);
      this.joins++;
    } catch (error) {
      this.problem = { refused: fileProblem(error) };
    }
  }

  #leave(): void {
    try {
      if (this.#through) this.#socket.dropMembership(`${this.group}`, this.#through);
    } catch {
      // The link has gone, and the membership with it.
    }
    this.#through = undefined;
  }
}
