/** Changes the kernel's network settings. They are named as under /proc/sys/net. */

import { CLOEXEC, cString, Errno, errno, libc, readSysctl } from "../libc.ts";
import { changeLink, type Link } from "./links.ts";

const WRITE_ONLY = 1;

export function readSetting(name: string): number | undefined {
  const text = readSysctl(`net/${name}`);
  return text === undefined ? undefined : Number(text);
}

/**
 * A link's settings are written through netlink, which works where /proc/sys is read-only. Returns
 * the kernel's error number, or 0.
 */
export function writeSetting(name: string, value: number, links: readonly Link[]): number {
  const [, linkName, setting] = name.match(/^ipv4\/conf\/(.+)\/(\w+)$/) ?? [];
  if (linkName) {
    const link = links.find(({ name }) => name === linkName);
    return link ? changeLink(link.index, { ipv4: { [setting]: value } }) : Errno.ENOENT;
  }
  const fd = libc.open(cString(`/proc/sys/net/${name}`), WRITE_ONLY | CLOEXEC);
  if (fd < 0) return errno();
  const bytes = new TextEncoder().encode(`${value}\n`);
  const error = libc.write(fd, bytes, bytes.length) < 0 ? errno() : 0;
  libc.close(fd);
  return error;
}

/** As sysctl(8) spells it, which swaps dots and slashes. */
export function settingText(name: string): string {
  return `net/${name}`.replace(/[./]/g, (sign) => sign === "." ? "/" : ".");
}
