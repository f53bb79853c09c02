/** Files that have no name and live in memory (memfd_create(2)). */

import { checked, cString, libc } from "./libc.ts";

const MFD_CLOEXEC = 1;
const PIECE = 1 << 20;

export function memoryFile(label: string, pieces: Iterable<string> = []): number {
  const fd = checked(libc.memfd_create(cString(label), MFD_CLOEXEC), "create a file in memory");
  for (const piece of pieces) append(fd, piece);
  return fd;
}

export function append(fd: number, text: string): void {
  for (let rest = new TextEncoder().encode(text); rest.length > 0;) {
    rest = rest.subarray(checked(libc.write(fd, rest, rest.length), "write a file in memory"));
  }
}

/** Does not move the file's position, which other processes share. */
export function readMemoryFile(fd: number): string {
  const [piece, decoder] = [new Uint8Array(PIECE), new TextDecoder()];
  let text = "";
  for (let at = 0, length; (length = libc.pread(fd, piece, PIECE, BigInt(at))) > 0; at += length) {
    text += decoder.decode(piece.subarray(0, length), { stream: true });
  }
  return text;
}
