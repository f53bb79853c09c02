/** Ties a descriptor of /dev/net/tun to a device. The tie ends if somebody deletes the device. */

import { remedyFor, SystemError } from "../../system-error.ts";
import { CLOEXEC, cString, Errno, errno, errnoName, errnoText, libc, NONBLOCK } from "../libc.ts";
import { indexOf } from "../netlink/links.ts";
import { textFrom } from "../netlink/netlink.ts";
import { interfaceRequest } from "../socket-calls.ts";

export interface Attachment {
  /** What the device is called just now. */
  readonly name: string;
  /** The operator has made the device, as with `ip tuntap add`, and it outlasts the agent. */
  readonly persistent: boolean;
}

const READ_WRITE = 2;
const SET_INTERFACE = 0x400454ca;
const GET_INTERFACE = 0x800454d2;

/** IFF_TUN, IFF_NO_PI and IFF_VNET_HDR */
const DEVICE_FLAGS = 0x5001;
const [MULTI_QUEUE, PERSISTENT] = [0x100, 0x800];

const GRANT_CAPABILITY = "run as root, or add AmbientCapabilities=CAP_NET_ADMIN";

/** A descriptor of the device `name`. Throws a `SystemError`. */
export function openDevice(name: string): number {
  const fd = openUnattached();
  if (fd < 0) {
    const code = errnoName();
    const [cause, remedy] = code === "ENOENT"
      ? ["it does not exist", "load the tun module, or pass the device into the container"]
      : code === "EACCES" || code === "EPERM"
      ? [errnoText(), "[tun] needs access to it (usually mode 0666), and CAP_NET_ADMIN"]
      : [errnoText(), remedyFor(code)];
    throw new SystemError(`cannot open /dev/net/tun: ${cause}`, { code, remedy });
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
 * Ties `fd` to the device, and creates the device if it is missing. `fd` may be a descriptor whose
 * device was deleted; the supervisor's and the spare's copies then work again too. Throws a
 * `SystemError`.
 */
export function attach(fd: number, name: string): void {
  let error = setDevice(fd, name, DEVICE_FLAGS);
  if (error === Errno.EINVAL) error = setDevice(fd, name, DEVICE_FLAGS | MULTI_QUEUE);
  if (error === 0) return;
  const code = errnoName(error);
  const [cause, remedy] = code === "EPERM"
    ? ["it needs CAP_NET_ADMIN", GRANT_CAPABILITY]
    : code === "EBUSY" || code === "EINVAL"
    ? ["another device or process has that name", "change tun.name"]
    : [errnoText(error), "see the kernel's log"];
  throw new SystemError(`cannot create the TUN device ${name}: ${cause}`, { code, remedy });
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
