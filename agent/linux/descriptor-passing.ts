import { constants } from "node:os";
import { addressOf, check, errno, ioctl, libc, SOL_SOCKET, setSocketOption } from "./libc.js";
import { MSG_NOSIGNAL } from "./socket.js";

/** SCM_MAX_FD. */
export const MOST_DESCRIPTORS = 253;
const FIONBIO = 0x5421;
const SCM_RIGHTS = 1;
const SO_RCVTIMEO = 20;
const SO_SNDTIMEO = 21;
const MSG_CMSG_CLOEXEC = 0x40000000;
/** struct cmsghdr, in 32-bit words. */
const CONTROL = { words: 4, length: 0, level: 2, type: 3 } as const;

const sendmsg = libc.func("long sendmsg(int, void *, int)");
const recvmsg = libc.func("long recvmsg(int, void *, int)");

export function makeBlocking(fd: number): void {
  check("ioctl", ioctl(fd, FIONBIO, Int32Array.of(0)));
}

/** A call that blocks for longer fails with EAGAIN. */
export function limitBlocking(fd: number, seconds: number): void {
  for (const option of [SO_RCVTIMEO, SO_SNDTIMEO])
    setSocketOption(fd, SOL_SOCKET, option, BigInt64Array.of(BigInt(seconds), 0n));
}

/** Returns how many of the bytes went. The descriptors go with the first. */
export function sendWithDescriptors(fd: number, bytes: Uint8Array, descriptors: readonly number[]): number {
  const control = controlFor(descriptors.length);
  control.set(descriptors, CONTROL.words);
  control[CONTROL.length] = 4 * (CONTROL.words + descriptors.length);
  control[CONTROL.level] = SOL_SOCKET;
  control[CONTROL.type] = SCM_RIGHTS;
  const used = descriptors.length > 0 ? control : control.subarray(0, 0);
  return transfer("sendmsg", bytes, used, (message) => sendmsg(fd, message, MSG_NOSIGNAL));
}

/** Returns how many bytes came, 0 at the end. The kernel discards descriptors beyond this process's limit. */
export function receiveWithDescriptors(fd: number, into: Uint8Array, descriptors: number[]): number {
  const control = controlFor(MOST_DESCRIPTORS);
  const count = transfer("recvmsg", into, control, (message) => recvmsg(fd, message, MSG_CMSG_CLOEXEC));
  descriptors.push(...control.subarray(CONTROL.words, control[CONTROL.length] / 4));
  return count;
}

function controlFor(descriptors: number): Int32Array {
  return new Int32Array(new ArrayBuffer(4 * (CONTROL.words + descriptors + (descriptors & 1))));
}

/** What a struct msghdr points to, which must outlive the call. */
const pointedTo: ArrayBufferView[] = [];

function transfer(name: string, bytes: Uint8Array, control: Int32Array, call: (message: BigUint64Array) => number) {
  const vector = BigUint64Array.of(addressOf(bytes), BigInt(bytes.length));
  const controlAt = control.length > 0 ? addressOf(control) : 0n;
  const message = BigUint64Array.of(0n, 0n, addressOf(vector), 1n, controlAt, BigInt(control.byteLength), 0n);
  pointedTo.push(bytes, control, vector);
  let result = call(message);
  while (result < 0 && errno() === constants.errno.EINTR) result = call(message);
  pointedTo.length = 0;
  return check(name, result);
}
