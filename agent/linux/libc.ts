import { getSystemErrorMap } from "node:util";
import koffi, { type LibraryHandle } from "koffi";

/** The C library that Node itself is linked with. */
export const libc: LibraryHandle = koffi.load(null);

export class SystemError extends Error {
  override readonly name: string = "SystemError";
  /** Such as "EPERM". */
  readonly code: string;

  constructor(
    readonly syscall: string,
    readonly errno: number,
    /** The kernel's own explanation, where it gave one. */
    readonly detail?: string,
  ) {
    const [code, text] = getSystemErrorMap().get(-errno) ?? [`E${errno}`, "unknown error"];
    super(`${syscall}: ${detail ?? text} (${code})`);
    this.code = code;
  }
}

export function hasErrorCode(error: unknown, ...codes: string[]): error is SystemError {
  return error instanceof SystemError && codes.includes(error.code);
}

export const errno: () => number = koffi.errno;

/** Passes a C call's result through, or throws errno if the result is negative. */
export function check(syscall: string, result: number): number {
  if (result < 0) throw new SystemError(syscall, errno());
  return result;
}

export const SOCK_NONBLOCK = 0o4000;
export const SOCK_CLOEXEC = 0o2000000;
export const SOL_SOCKET = 1;
export const MSG_DONTWAIT = 0x40;

type Bytes = ArrayBufferView | null;

// The bare calls return -1 and leave errno; hot paths test that themselves, and the rest wrap them in `check`.
export const socket: (domain: number, type: number, protocol: number) => number =
  libc.func("int socket(int, int, int)");
export const bind: (fd: number, address: Bytes, length: number) => number = libc.func("int bind(int, void *, int)");
export const close: (fd: number) => number = libc.func("int close(int)");
export const recv: (fd: number, into: Bytes, length: number, flags: number) => number = libc.func(
  "long recv(int, void *, size_t, int)",
);
export const sendto: (fd: number, from: Bytes, length: number, flags: number, to: Bytes, toLength: number) => number =
  libc.func("long sendto(int, void *, size_t, int, void *, int)");
export const ioctl: (fd: number, request: number, argument: Bytes) => number = libc.func(
  "int ioctl(int, unsigned long, void *)",
);

const setsockopt = libc.func("int setsockopt(int, int, int, void *, int)");
const getsockopt = libc.func("int getsockopt(int, int, int, void *, void *)");
const integerOption = new Int32Array(new ArrayBuffer(4));

export function setSocketOption(fd: number, level: number, option: number, value: number | ArrayBufferView): void {
  if (typeof value === "number") integerOption[0] = value;
  const bytes = typeof value === "number" ? integerOption : value;
  check("setsockopt", setsockopt(fd, level, option, bytes, bytes.byteLength));
}

export function getSocketOption<View extends ArrayBufferView>(
  fd: number,
  level: number,
  option: number,
  into: View,
): View {
  check("getsockopt", getsockopt(fd, level, option, into, Int32Array.of(into.byteLength)));
  return into;
}

/** For a pointer inside a C struct. The caller keeps `bytes` alive until the call returns. */
export function addressOf(bytes: ArrayBufferView): bigint {
  return koffi.address(bytes);
}

export interface Watch {
  close(): void;
  /** Whether the watch keeps the process alive, as on a timer. */
  ref(): void;
  unref(): void;
}

/** koffi closes a poll handle that is garbage-collected. */
const openHandles = new Set<Watch>();

// Node polls once more while it tears down, and a call into JavaScript at that point aborts the process.
process.on("exit", () => {
  for (const handle of openHandles) handle.close();
  openHandles.clear();
});

/** Calls back from the event loop while `fd` is readable or has an error. Close the watch before the descriptor. */
export function watchReadable(fd: number, onReadable: () => void): Watch {
  return watch(fd, { readable: true }, onReadable);
}

/** The same while `fd` has room, which a connecting socket has when its handshake ends. */
export function watchWritable(fd: number, onWritable: () => void): Watch {
  return watch(fd, { writable: true }, onWritable);
}

function watch(fd: number, events: { readable: true } | { writable: true }, onReady: () => void): Watch {
  const deliver = (): void => {
    if (openHandles.has(handle)) onReady();
  };
  const onPoll = (status: unknown): void => {
    // libuv stops watching a descriptor that reports an error.
    if (status !== 0) handle.start(events, onPoll);
    // koffi calls outside any callback scope, where Node would neither run queued ticks nor see an exception.
    setImmediate(deliver);
  };
  const handle = koffi.node.poll(fd, events, onPoll);
  openHandles.add(handle);
  return {
    close: () => {
      if (openHandles.delete(handle)) handle.close();
    },
    ref: () => handle.ref(),
    unref: () => handle.unref(),
  };
}
