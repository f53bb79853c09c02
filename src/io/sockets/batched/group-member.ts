/** Keeps a socket in a multicast group, on the right link, as links come and go. */

import { type Address, putAddress } from "../../../wire/address.ts";
import { Errno, errno, errnoText } from "../../linux/libc.ts";
import type { Link } from "../../linux/netlink/links.ts";
import { getOption, IpOption, Option, setOption } from "../../linux/socket-calls.ts";
import type { GroupState } from "../network.ts";
import type { KernelUplinks } from "../uplinks/kernel-uplinks.ts";
import { Path } from "../uplinks/paths.ts";

/** The kernel ties a socket for a group of this scope, or a smaller one, to one link. */
const LINK_SCOPE = 2;

export class GroupMember implements GroupState {
  readonly group: Address;
  link: string | undefined;
  problem: GroupState["problem"];
  joins = 0;
  /** The path of messages to the group. Undefined while there is no link to send through. */
  path: Path | undefined;

  readonly #fd: number;
  readonly #uplinks: KernelUplinks;
  readonly #wanted: string | undefined;
  /** The index of the link on which the socket has joined the group, or 0. */
  #joined = 0;
  #started = false;

  /** `wanted` is `peers.interface`. Without it, the link is that of an RLOC. */
  constructor(fd: number, group: Address, uplinks: KernelUplinks, wanted: string | undefined) {
    this.#fd = fd;
    this.group = group;
    this.#uplinks = uplinks;
    this.#wanted = wanted;
  }

  /** Call this after each new snapshot of the links. */
  review(): void {
    const { snapshot, rlocs } = this.#uplinks;
    if (!snapshot) return;
    const sources = rlocs.sources(this.group.family);
    const link = this.#wanted === undefined
      ? sources.map((rloc) => this.#uplinks.groupLinkOf(rloc)).find(Boolean)
      : snapshot.named(this.#wanted);
    const source = sources.find((rloc) => snapshot.linkOf(rloc) === link) ?? sources[0];
    const index = link?.running && source.state === "up" ? link.index : 0;
    this.link = link?.name ?? this.#wanted;
    this.problem = index
      ? undefined
      : !link && this.#wanted !== undefined
      ? "no such link"
      : !link && source.state === "up"
      ? "no link chosen"
      : "link down";
    // An inherited socket is still in the group on whichever link the previous daemon had joined.
    const stale = this.#started ? [this.#joined] : [...snapshot.links.keys()];
    for (const each of stale) if (each !== 0 && each !== index) this.#set("leave", each);
    this.#started = true;
    this.#joined = index === 0 || index === this.#joined || this.#join(link!) ? index : 0;
    this.path = index ? new Path(this.group, source.address, link!.mtu) : undefined;
    if (this.path) this.path.link = index;
  }

  #join({ index }: Link): boolean {
    const tied = this.group.family === 6 && (this.group.w0 >>> 16 & 15) <= LINK_SCOPE;
    const moved = !tied || getOption(this.#fd, Option.boundLink) === index ||
      setOption(this.#fd, Option.boundLink, index);
    const joined = moved && (this.#set("join", index) || errno() === Errno.EADDRINUSE);
    if (joined) this.joins++;
    else this.problem = { refused: errnoText() };
    return joined;
  }

  #set(action: "join" | "leave", index: number): boolean {
    // `struct ip_mreqn` or `struct ipv6_mreq`
    const request = new Uint8Array(this.group.family === 4 ? 12 : 20);
    putAddress(request, 0, this.group);
    new DataView(request.buffer).setInt32(request.length - 4, index, true);
    return setOption(this.#fd, IpOption[this.group.family][action], request);
  }
}
