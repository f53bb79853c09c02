/** Keeps one TUN device as the router needs it. One that the operator has made is left as it is. */

import { problem } from "../../control/health/problem.ts";
import { Errno, errnoText } from "../../io/linux/libc.ts";
import {
  changeAddress,
  changeLink,
  type Link,
  type LinkChange,
} from "../../io/linux/netlink/links.ts";
import type { Tun } from "../../io/linux/tun/tun.ts";
import { SystemError } from "../../io/system-error.ts";
import { type Address, isAmong, isLinkLocal } from "../../wire/address.ts";
import { parseAddress } from "../../wire/text.ts";
import type { KernelView } from "./kernel-view.ts";
import type { Plan } from "./plan.ts";
import { filterOf, ReversePath } from "./reverse-path.ts";

export interface DeviceRequirements {
  readonly mtu: number;
  /** The config sets the MTU, so it applies even to a device that the operator has made. */
  readonly mtuIsFixed: boolean;
  /** The device must forward IPv4. The operator may have switched that on for single links only. */
  readonly forwarding: boolean;
  /**
   * The router's EIDs, of which the device gets copies. For an ICMP error, the kernel may take its
   * source from the link that the packet came on, and would otherwise pick an RLOC.
   */
  readonly eids: readonly Address[];
  /** The mode of a link's reverse-path filter. */
  filterMode(link: Link): number;
}

/** The reverse-path filter, even a loose one, drops packets from a device with no address. */
const DEVICE_ADDRESS = parseAddress("169.254.43.42");

const QUEUE_LENGTH = 4096;

export class Device {
  readonly tun: Tun;
  /** The device's index and MTU after the last round. */
  #was: { readonly index: number; readonly mtu: number } | undefined;
  #attached = false;

  constructor(tun: Tun) {
    this.tun = tun;
  }

  /** Call it before a round reads the kernel. With `takingOver`, another daemon had the device. */
  attach(plan: Plan, takingOver: boolean): void {
    if (takingOver) this.#was = undefined;
    else if (this.tun.attachment) return;
    try {
      this.tun.attach();
      if (this.#attached && !takingOver) plan.repaired.push(`the device ${this.tun.name}`);
      this.#attached = true;
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      const code = error.code === "EPERM" ? "no_net_admin" : "tun_failed";
      plan.problems.push(problem(code, error.problem, { remedy: error.remedy }));
    }
  }

  /** Returns whether the link was changed, in which case `view` is out of date. */
  keep(plan: Plan, view: KernelView, requirements: DeviceRequirements): boolean {
    const { name, attachment } = this.tun;
    if (!attachment) return false;
    const link = view.link(attachment.name);
    if (!link) {
      const message = `the device ${name} is in another network namespace`;
      plan.problems.push(problem("tun_failed", message, { remedy: "move it back, or delete it" }));
      return false;
    }
    const { persistent } = attachment;
    const mode = requirements.filterMode(link);
    const mtu = persistent && !requirements.mtuIsFixed ? link.mtu : requirements.mtu;
    const known = this.#was?.index === link.index;
    const settings = {
      accept_local: 1,
      ...(!persistent || mode === ReversePath.strict) && { rp_filter: ReversePath.loose },
      ...(!persistent || mode !== 0) && { src_valid_mark: 1 },
      ...requirements.forwarding && { forwarding: 1 },
    };
    const changes: [what: string, repair: boolean, change: LinkChange][] = [];
    if (link.name !== name) changes.push([`the name of ${name}`, known, { name }]);
    if (link.mtu !== mtu) {
      changes.push([`the MTU of ${name}`, known && link.mtu !== this.#was!.mtu, { mtu }]);
    }
    for (const [key, value] of Object.entries(settings)) {
      if (persistent) plan.settings.set(filterOf(name).replace("rp_filter", key), value);
      else if (link.ipv4[key as keyof typeof settings] !== value) {
        changes.push([`${key} on ${name}`, known && key !== "forwarding", {
          ipv4: { [key]: value },
        }]);
      }
    }
    if (!persistent && !known) changes.push(["", false, { queueLength: QUEUE_LENGTH }]);
    if (!link.up) changes.push([`${name} being up`, known, { up: true }]);

    const outcomes = changes.map(([what, repair, change]): [string, boolean, number] => [
      what,
      repair,
      changeLink(link.index, change),
    ]);
    const addresses = view.addressesOf(link).filter(({ address }) => address.family === 4);
    const lacksAddress = persistent
      ? mode !== 0 && addresses.length === 0
      : !addresses.some(({ address }) => address.equals(DEVICE_ADDRESS));
    if (lacksAddress) {
      outcomes.push([
        `the address of ${name}`,
        known,
        changeAddress("add", link.index, DEVICE_ADDRESS),
      ]);
    }
    const copies = view.addressesOf(link).filter((each) =>
      each.withoutRoute && !isLinkLocal(each.address)
    )
      .map(({ address }) => address);
    const wanted = persistent ? copies : requirements.eids;
    // A copy that the kernel refuses, as without IPv6, is no fault of its own.
    for (const each of wanted) if (!isAmong(copies, each)) changeAddress("add", link.index, each);
    for (const each of copies) {
      if (!isAmong(wanted, each)) changeAddress("delete", link.index, each);
    }
    for (const [what, repair, error] of outcomes) if (repair && !error) plan.repaired.push(what);
    const error = outcomes.find(([, , error]) => error)?.[2];
    if (error === Errno.EPERM) {
      plan.problems.push(problem("no_net_admin", `cannot set up ${name}: it needs CAP_NET_ADMIN`));
    } else if (error) {
      const message = `cannot set up ${name}: ${errnoText(error)}`;
      const remedy = `look at "ip -details link show ${link.name}"`;
      plan.problems.push(problem("tun_failed", message, { remedy }));
    }
    this.#was = { index: link.index, mtu };
    return outcomes.length > 0;
  }

  /** At a stop: takes the agent's address off a persistent device. */
  release(view: KernelView): void {
    const link = this.tun.attachment?.persistent && view.link(this.tun.name);
    if (link) changeAddress("delete", link.index, DEVICE_ADDRESS);
  }
}
