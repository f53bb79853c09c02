/** TCP-AO (RFC 5925) and TCP-MD5 (RFC 2385), which the kernel computes. */

import type { Family } from "../../../wire/address.ts";
import { errnoName, errnoText } from "../../linux/libc.ts";
import { Option, putSockaddr, setOption } from "../../linux/socket-calls.ts";
import { SystemError } from "../../system-error.ts";
import type { TcpAuth } from "../network.ts";

/** The kernel's name for each `algorithm` setting. */
const KERNEL_ALGORITHMS: Record<string, string> = {
  "hmac-sha-1": "hmac(sha1)",
  "aes-128-cmac": "cmac(aes128)",
  "hmac-sha-256": "hmac(sha256)",
};

/** RFC 5926 cuts its two MACs to 96 bits; routers that offer SHA-256 send 128. */
const MAC_BYTES: Record<string, number> = { "hmac-sha-256": 16 };

const MD5_PREFIX_FLAG = 1;

/** Adds the keys for `family` to a socket that is about to listen or to connect. */
export function protect(fd: number, family: Family, entries: readonly TcpAuth[]): void {
  for (const entry of entries.filter(({ peer }) => peer.family === family)) {
    const ao = entry.method === "ao";
    if (setOption(fd, ao ? Option.addAoKey : Option.md5, ao ? aoKey(entry) : md5Key(entry))) {
      continue;
    }
    const [name, config] = ao ? ["TCP-AO", "CONFIG_TCP_AO"] : ["TCP-MD5", "CONFIG_TCP_MD5SIG"];
    const code = errnoName();
    const [problem, remedy] = code === "ENOPROTOOPT"
      ? [`this kernel lacks ${name} (${config})`, "use another kernel or another tcp_auth method"]
      : [
        `cannot set the ${name} key for ${entry.peer}: ${errnoText()}`,
        "check the entry's algorithm and IDs",
      ];
    throw new SystemError(problem, { code, remedy });
  }
}

/** `struct tcp_md5sig` */
function md5Key({ peer, secret }: TcpAuth): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(216);
  putSockaddr(bytes, 0, peer, 0);
  bytes.set([MD5_PREFIX_FLAG, peer.length, secret().length], 128);
  bytes.set(secret(), 136);
  return bytes;
}

/** `struct tcp_ao_add` */
function aoKey({ peer, secret, algorithm, sendId, receiveId }: TcpAuth): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(288);
  putSockaddr(bytes, 0, peer, 0);
  bytes.set(new TextEncoder().encode(KERNEL_ALGORITHMS[algorithm]), 128);
  bytes.set([peer.length, sendId, receiveId, MAC_BYTES[algorithm] ?? 12, 0, secret().length], 202);
  bytes.set(secret(), 208);
  return bytes;
}
