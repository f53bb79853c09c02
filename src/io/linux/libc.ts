/** The C library of 64-bit Linux, loaded when first needed. */

import { failedCall, nameOfErrno, wordsFor } from "../system-error.ts";

// Sizes are declared as 32 bits wide: a 64-bit result would be a BigInt, allocated on each call.
const SYMBOLS = {
  socket: { parameters: ["i32", "i32", "i32"], result: "i32" },
  bind: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  listen: { parameters: ["i32", "i32"], result: "i32" },
  accept4: { parameters: ["i32", "buffer", "buffer", "i32"], result: "i32" },
  connect: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  shutdown: { parameters: ["i32", "i32"], result: "i32" },
  getsockname: { parameters: ["i32", "buffer", "buffer"], result: "i32" },
  setsockopt: { parameters: ["i32", "i32", "i32", "buffer", "u32"], result: "i32" },
  getsockopt: { parameters: ["i32", "i32", "i32", "buffer", "buffer"], result: "i32" },
  socketpair: { parameters: ["i32", "i32", "i32", "buffer"], result: "i32" },
  sendmsg: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  recvmsg: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  send: { parameters: ["i32", "buffer", "u32", "i32"], result: "i32" },
  recv: { parameters: ["i32", "buffer", "u32", "i32"], result: "i32" },
  sendto: { parameters: ["i32", "buffer", "u32", "i32", "buffer", "u32"], result: "i32" },
  sendmmsg: { parameters: ["i32", "buffer", "u32", "i32"], result: "i32" },
  recvmmsg: { parameters: ["i32", "buffer", "u32", "i32", "pointer"], result: "i32" },
  open: { parameters: ["buffer", "i32"], result: "i32" },
  read: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  write: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  pread: { parameters: ["i32", "buffer", "u32", "i64"], result: "i32" },
  dup2: { parameters: ["i32", "i32"], result: "i32" },
  unlink: { parameters: ["buffer"], result: "i32" },
  memfd_create: { parameters: ["buffer", "u32"], result: "i32" },
  close: { parameters: ["i32"], result: "i32" },
  ioctl: { parameters: ["i32", "u32", "buffer"], result: "i32" },
  ioctlValue: { name: "ioctl", parameters: ["i32", "u32", "u32"], result: "i32" },
  eventfd: { parameters: ["u32", "i32"], result: "i32" },
  usleep: { parameters: ["u32"], result: "i32" },
  epoll_create1: { parameters: ["i32"], result: "i32" },
  epoll_ctl: { parameters: ["i32", "i32", "i32", "buffer"], result: "i32" },
  epoll_wait: { parameters: ["i32", "buffer", "i32", "i32"], result: "i32" },
  poll: { parameters: ["buffer", "u32", "i32"], result: "i32", nonblocking: true },
  posix_spawn: {
    parameters: ["buffer", "buffer", "buffer", "pointer", "buffer", "buffer"],
    result: "i32",
  },
  posix_spawn_file_actions_init: { parameters: ["buffer"], result: "i32" },
  posix_spawn_file_actions_adddup2: { parameters: ["buffer", "i32", "i32"], result: "i32" },
  posix_spawn_file_actions_destroy: { parameters: ["buffer"], result: "i32" },
  waitpid: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  kill: { parameters: ["i32", "i32"], result: "i32" },
  signal: { parameters: ["i32", "usize"], result: "void" },
  sigprocmask: { parameters: ["i32", "buffer", "pointer"], result: "i32" },
  fcntl: { parameters: ["i32", "i32", "i32"], result: "i32" },
  malloc: { parameters: ["usize"], result: "u64" },
  free: { parameters: ["u64"], result: "void" },
  getrlimit: { parameters: ["i32", "buffer"], result: "i32" },
  getpwuid_r: { parameters: ["u32", "buffer", "buffer", "usize", "buffer"], result: "i32" },
  getgrgid_r: { parameters: ["u32", "buffer", "buffer", "usize", "buffer"], result: "i32" },
  clock_gettime: { parameters: ["i32", "buffer"], result: "i32" },
  // memmove returns its first argument, and so gives a buffer's address even after the permission
  // for Deno.UnsafePointer has been dropped.
  memmove: { parameters: ["buffer", "buffer", "u32"], result: "u64" },
  __errno_location: { parameters: [], result: "pointer" },
} as const;

export const Errno = {
  EPERM: 1,
  ENOENT: 2,
  EINTR: 4,
  EIO: 5,
  EAGAIN: 11,
  ENOMEM: 12,
  EACCES: 13,
  EBUSY: 16,
  EEXIST: 17,
  EINVAL: 22,
  EMSGSIZE: 90,
  ENOPROTOOPT: 92,
  ENOTSUP: 95,
  EADDRINUSE: 98,
  ECONNRESET: 104,
  ENOBUFS: 105,
  ECONNREFUSED: 111,
  EHOSTUNREACH: 113,
  EINPROGRESS: 115,
} as const;

export const NONBLOCK = 0x800;
export const CLOEXEC = 0x80000;

/** Undefined until `loadLibc` has succeeded. */
export let libc: Deno.DynamicLibrary<typeof SYMBOLS>["symbols"];
let errnoCell: Int32Array;

/** Loads libc. Returns undefined on success, or else the reason for the failure. */
export function loadLibc(): string | undefined {
  if (libc) return undefined;
  if (Deno.build.os !== "linux") return "this is not Linux";
  if (Deno.permissions.querySync({ name: "ffi" }).state !== "granted") {
    return "Deno runs without --allow-ffi";
  }
  try {
    libc = Deno.dlopen("libc.so.6", SYMBOLS).symbols;
  } catch (error) {
    return `libc.so.6 does not load: ${(error as Error).message}`;
  }
  errnoCell = new Int32Array(Deno.UnsafePointerView.getArrayBuffer(libc.__errno_location()!, 4));
  return undefined;
}

export function errno(): number {
  return errnoCell[0];
}

/** The code of an error number, such as "EADDRINUSE". */
export function errnoName(number: number = errno()): string {
  return nameOfErrno(number);
}

/** Such as "address already in use". */
export function errnoText(number: number = errno()): string {
  return wordsFor(errnoName(number)) ?? errnoName(number);
}

/** Returns the `result` of a libc call, or throws "cannot ACTION: ..." if the call has failed. */
export function checked(result: number, action: string): number {
  if (result < 0) throw failedCall(action, errnoName());
  return result;
}

/** Whether the system gives this many bytes. None is written, so none is committed. */
export function canAllocate(bytes: number): boolean {
  const address = libc.malloc(BigInt(bytes));
  libc.free(address);
  return address !== 0n;
}

export function cString(text: string): Uint8Array<ArrayBuffer> {
  return new TextEncoder().encode(`${text}\0`);
}

/** A short file under /proc, which Deno's own file calls refuse without --allow-all. */
export function readProcFile(name: string): string | undefined {
  const fd = libc.open(cString(`/proc/${name}`), CLOEXEC);
  if (fd < 0) return undefined;
  const bytes = new Uint8Array(16_384);
  const length = libc.read(fd, bytes, bytes.length);
  libc.close(fd);
  return length < 0 ? undefined : new TextDecoder().decode(bytes.subarray(0, length));
}

export function readSysctl(name: string): string | undefined {
  return readProcFile(`sys/${name}`)?.trim();
}
