/** Has a socket of `node:dgram` take IPv6 packets with a zero UDP checksum, if libc is at hand. */

import type { Address } from "../../../wire/address.ts";
import { loadLibc } from "../../linux/libc.ts";
import { localAddress, localPort, Option, setOption } from "../../linux/socket-calls.ts";

/** Deno neither has the option nor reveals a socket's descriptor, so this many are searched. */
const MAX_DESCRIPTOR = 1024;

/** Returns whether the option has been set (RFC 9300 section 5.3). */
export function acceptZeroChecksums(address: Address, port: number): boolean {
  if (loadLibc()) return false;
  for (let fd = 0; fd < MAX_DESCRIPTOR; fd++) {
    const found = localPort(fd) === port && localAddress(fd).equals(address);
    if (found && setOption(fd, Option.acceptZeroChecksum, 1)) return true;
  }
  return false;
}
