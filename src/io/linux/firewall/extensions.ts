/** The matches of iptables that iptables-nft leaves as they are (linux/netfilter/xt_*.h). */

import { both, not, type Truth } from "./bits.ts";
import { type Flow, State } from "./flow.ts";

/** XT_CONNTRACK_STATE, XT_CONNTRACK_STATE_ALIAS, and the state bits for SNAT and no tracking. */
const [BY_STATE, ALIAS, SNAT, UNTRACKED] = [1, 1 << 13, 64, 256];

const BY_DESTINATION = 1;

export function extensionMatches(
  name: string,
  revision: number,
  info: Uint8Array,
  flow: Flow,
): Truth {
  const u16 = (at: number): number => info[at] | info[at + 1] << 8;
  const { port, state } = flow;
  if (name === "comment") return true;
  if (name === "conntrack" && revision >= 2) {
    const [flags, inverted, states] = [u16(146), u16(148), u16(150)];
    if (!(flags & BY_STATE)) return undefined;
    const bit = state === State.untracked ? UNTRACKED : state;
    const among = states & bit ? true : states & SNAT ? undefined : false;
    const alone = (flags & ~ALIAS) === BY_STATE;
    return both(inverted & BY_STATE ? not(among) : among, alone || undefined);
  }
  if (port === undefined) return undefined;
  if (name === "udp") {
    const anySource = u16(0) === 0 && u16(2) === 0xffff && !(info[8] & 1);
    const inside = u16(4) <= port && port <= u16(6);
    return both(info[8] & 2 ? !inside : inside, anySource || undefined);
  }
  if (name === "multiport" && revision === 1 && info[0] === BY_DESTINATION) {
    // A flag makes a port the first of a range.
    const listed = info.subarray(32, 32 + info[1]).some((opens, i) =>
      u16(2 + 2 * i) <= port && port <= u16(2 + 2 * (i + opens))
    );
    return info[47] ? !listed : listed;
  }
  return undefined;
}
