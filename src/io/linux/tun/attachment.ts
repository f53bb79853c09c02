/** Ties a descriptor of /dev/net/tun to a device. The tie ends if somebody deletes the device. */

import { SystemError } from "../../system-error.ts";
import { CLOEXEC, cString, Errno, errno, errnoAdvice, errnoText, libc, NONBLOCK } from "../libc.ts";
import { indexOf } from "../netlink/links.ts";
import { textFrom } from "../netlink/netlink.ts";
import { interfaceRequest } from "../socket-calls.ts";

export interface Attachment {
  /** What the device is called just now. */
  readonly name: string;
  /** The operator has made it, with `ip tuntap add` or the like, and it stays without us. */
  readonly persistent: boolean;
}

const READ_WRITE = 2;
const SET_INTERFACE = 0x400454ca;
const GET_INTERFACE = 0x800454d2;

/** IFF_TUN, IFF_NO_PI and IFF_VNET_HDR */
const DEVICE_FLAGS = 0x5001;
const [MULTI_QUEUE, PERSISTENT] = [0x100, 0x800];

export const NEEDS_CAPABILITY =
  "it needs CAP_NET_ADMIN; run as root, or add AmbientCapabilities=CAP_NET_ADMIN";

/** A descriptor of the device `name`. Throws a `SystemError`. */
export function openDevice(name: string): number {
  const fd = openUnattached();
  if (fd < 0) {
    const why = errno() === Errno.ENOENT
      ? "it does not exist; load the tun module, or pass the device into the container"
      : errno() === Errno.EACCES || errno() === Errno.EPERM
      ? `${errnoText()}; [tun] needs access to it (usually mode 0666), and CAP_NET_ADMIN`
      : errnoAdvice();
    throw new SystemError(`cannot open /dev/net/tun: ${why}`);
  }
  try {
    attach(fd, name);
  } catch (error) {
    libc.close(fd);
    throw error;
  }
  return fd;
}

/**
 * Creates the device, unless it is there. It also takes a descriptor whose device has gone, and so
 * mends the copies that a supervisor and a spare hold. Throws a `SystemError`.
 */
export function attach(fd: number, name: string): void {
  let code = setDevice(fd, name, DEVICE_FLAGS);
  if (code === Errno.EINVAL) code = setDevice(fd, name, DEVICE_FLAGS | MULTI_QUEUE);
  if (code === 0) return;
  const why = code === Errno.EPERM
    ? NEEDS_CAPABILITY
    : code === Errno.EBUSY || code === Errno.EINVAL
    ? "another device or process has that name; change tun.name"
    : `${errnoText(code)}; see the kernel's log`;
  throw new SystemError(`cannot create the TUN device ${name}: ${why}`);
}

/** A descriptor without a device, or -1. */
export function openUnattached(): number {
  return libc.open(cString("/dev/net/tun"), READ_WRITE | NONBLOCK | CLOEXEC);
}

/** Ties `fd` to the device `name`, with these IFF_ flags. Returns the kernel's error number, or 0. */
export function setDevice(fd: number, name: string, flags: number): number {
  const request = interfaceRequest(name);
  request.setUint16(16, flags, true);
  return libc.ioctl(fd, SET_INTERFACE, new Uint8Array(request.buffer)) === 0 ? 0 : errno();
}

/** 0 if the device has gone. */
export function deviceIndex(fd: number): number {
  const name = attachmentOf(fd)?.name;
  return name ? indexOf(name) : 0;
}

/** Undefined if the device has gone. */
export function attachmentOf(fd: number): Attachment | undefined {
  const request = interfaceRequest("");
  const bytes = new Uint8Array(request.buffer);
  if (libc.ioctl(fd, GET_INTERFACE, bytes) !== 0) return undefined;
  return { name: textFrom(bytes), persistent: (request.getUint16(16, true) & PERSISTENT) !== 0 };
}
