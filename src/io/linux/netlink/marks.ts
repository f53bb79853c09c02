/**
 * The packet marks that the router's rules and nftables chains use. All lie in the highest byte, and
 * the other three bytes are left to other programs.
 */

export const MARK_MASK = 0xff000000;

export const Mark = {
  /** The router's rules let the packet pass, as if there were no agent. */
  pass: 0xd1000000,
  /** NAT will give the packet a source of the site, so it is routed like the site's packets. */
  site: 0xd2000000,
  /** The packet goes into the TUN device, whatever its destination. */
  device: 0xd3000000,
  /** The packet is refused with an ICMP error. */
  refused: 0xd4000000,
  /** The packet's destination is outside LISP, and the kernel should remember that. */
  native: 0xd5000000,
} as const;

/** Tenants have the highest byte's values from 1 to this. */
export const TENANT_MARKS = 127;
