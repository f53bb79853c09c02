/** The offloads of a link, as `ethtool -k` shows them. Reading them takes no privilege. */

import { libc } from "./libc.ts";
import { textFrom } from "./netlink/netlink.ts";
import { interfaceRequest, newSocket, SocketType } from "./socket-calls.ts";

const SIOCETHTOOL = 0x8946;
const Command = { strings: 0x1b, features: 0x3a } as const;
const FEATURE_NAMES = 4;
const NAME_SIZE = 32;

/** Features come in blocks of 32. Linux has two. */
const MAX_BLOCKS = 8;

/** The kernel's names for the bits. They are the same for all links. */
let names: string[] | undefined;

/** Whether `feature` is in use on the link `name`; undefined if that cannot be told. */
export function hasFeature(name: string, feature: string): boolean | undefined {
  // After two words, each block has four: available, requested, active and never changed.
  const blocks = ask(name, [Command.features, MAX_BLOCKS], MAX_BLOCKS * 16);
  if (!blocks || blocks[1] > MAX_BLOCKS) return undefined;
  const bit = (names ??= namesOfFeatures(name))?.indexOf(feature) ?? -1;
  return bit < 0 ? undefined : (blocks[2 + 4 * (bit >>> 5) + 2] >>> (bit & 31) & 1) === 1;
}

function namesOfFeatures(link: string): string[] | undefined {
  const answer = ask(link, [Command.strings, FEATURE_NAMES, 0], MAX_BLOCKS * 32 * NAME_SIZE);
  return answer && Array.from(
    { length: answer[2] },
    (_, i) => textFrom(new Uint8Array(answer.buffer, 12 + i * NAME_SIZE, NAME_SIZE)),
  );
}

/** The kernel writes its answer over `header` and the `room` bytes after it. */
function ask(link: string, header: number[], room: number): Uint32Array | undefined {
  const words = new Uint32Array(new ArrayBuffer(4 * header.length + room));
  words.set(header);
  const request = interfaceRequest(link);
  request.setBigUint64(16, libc.memmove(words, words, 0), true);
  const fd = newSocket(4, SocketType.datagram);
  const result = libc.ioctl(fd, SIOCETHTOOL, new Uint8Array(request.buffer));
  libc.close(fd);
  return result === 0 ? words : undefined;
}
