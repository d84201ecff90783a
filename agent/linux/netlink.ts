import { finish, type Steps } from "../base/steps.js";
import {
  bind,
  check,
  close,
  hasErrorCode,
  MSG_DONTWAIT,
  recv,
  SOCK_CLOEXEC,
  SystemError,
  sendto,
  setSocketOption,
  socket,
  type Watch,
  watchReadable,
} from "./libc.js";
import { SOCK_RAW } from "./socket.js";

export const NETLINK_ROUTE = 0;
export const NETLINK_NETFILTER = 12;
export const NETLINK_GENERIC = 16;
export const NLM_F_DUMP = 0x300;
export const NLM_F_CREATE = 0x400;
/** Not the kernel's flag: with it, `request` has the kernel filter a dump by the fields of its header. */
export const STRICT_DUMP = 1 << 16;

const AF_NETLINK = 16;
const SOL_NETLINK = 270;
const NETLINK_ADD_MEMBERSHIP = 1;
const NETLINK_CAP_ACK = 10;
const NETLINK_EXT_ACK = 11;
const NETLINK_GET_STRICT_CHK = 12;
const NLM_F_REQUEST_ACK = 0x5;
const NLMSG_ERROR = 2;
const NLMSG_DONE = 3;
const NLMSGERR_ATTR_MSG = 1;
const NLA_F_NESTED = 0x8000;
const NLA_TYPE_MASK = 0x3fff;
const HEADER_BYTES = 16;
const inbox = Buffer.allocUnsafeSlow(65536);

const align = (length: number): number => (length + 3) & ~3;

export function attribute(type: number, value: number | string | Uint8Array): Buffer {
  let bytes: Uint8Array;
  if (typeof value === "number") bytes = new Uint8Array(Int32Array.of(value).buffer);
  else bytes = typeof value === "string" ? Buffer.from(`${value}\0`) : value;
  const encoded = Buffer.alloc(align(4 + bytes.length));
  encoded.writeUInt16LE(4 + bytes.length, 0);
  encoded.writeUInt16LE(type, 2);
  encoded.set(bytes, 4);
  return encoded;
}

export function nested(type: number, members: Buffer[]): Buffer {
  return attribute(type | NLA_F_NESTED, Buffer.concat(members));
}

/** The attributes in `bytes` from `start` on, in order, each with its type. */
export function attributeList(bytes: Buffer | undefined, start = 0): [number, Buffer][] {
  const found: [number, Buffer][] = [];
  for (let at = start; bytes && at + 4 <= bytes.length; ) {
    const length = Math.max(bytes.readUInt16LE(at), 4);
    found.push([bytes.readUInt16LE(at + 2) & NLA_TYPE_MASK, bytes.subarray(at + 4, at + length)]);
    at += align(length);
  }
  return found;
}

export function attributesOf(bytes: Buffer | undefined, start = 0): Map<number, Buffer> {
  return new Map(attributeList(bytes, start));
}

export function textOf(value: Buffer | undefined): string | undefined {
  return value?.toString().split("\0")[0];
}

function open(protocol: number): number {
  return check("socket(AF_NETLINK)", socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, protocol));
}

/** Sends one request and returns the replies' bodies. The kernel answers within the call, so nothing waits. */
export function request(
  protocol: number,
  type: number,
  flags: number,
  parts: Uint8Array[],
  limit: number = Infinity,
): Buffer[] {
  return finish(requestInSteps(protocol, type, flags, parts, limit));
}

/** The same, with a pause after each batch of a long dump. */
export function* requestInSteps(
  protocol: number,
  type: number,
  flags: number,
  parts: Uint8Array[],
  limit: number = Infinity,
): Steps<Buffer[]> {
  const replies: Buffer[] = [];
  for (const batch of repliesTo(protocol, type, flags, parts)) {
    if (replies.push(...batch) >= limit) return replies.slice(0, limit);
    if (batch.length > 0) yield;
  }
  return replies;
}

/** In batches, for a dump that is too long to keep. */
export function* repliesTo(protocol: number, type: number, flags: number, parts: Uint8Array[]): Generator<Buffer[]> {
  const message = Buffer.concat([Buffer.alloc(HEADER_BYTES), ...parts]);
  message.writeUInt32LE(message.length, 0);
  message.writeUInt16LE(type, 4);
  message.writeUInt16LE((flags & ~STRICT_DUMP) | NLM_F_REQUEST_ACK, 6);
  const fd = open(protocol);
  try {
    setSocketOption(fd, SOL_NETLINK, NETLINK_CAP_ACK, 1);
    setSocketOption(fd, SOL_NETLINK, NETLINK_EXT_ACK, 1);
    if (flags & STRICT_DUMP) setSocketOption(fd, SOL_NETLINK, NETLINK_GET_STRICT_CHK, 1);
    check("netlink", sendto(fd, message, message.length, 0, null, 0));
    yield* readReplies(fd);
  } finally {
    close(fd);
  }
}

/** Copies each batch out, since a few short replies would keep a whole buffer alive. */
function* readReplies(fd: number): Generator<Buffer[]> {
  for (;;) {
    const replies: Buffer[] = [];
    const received = check("netlink", recv(fd, inbox, inbox.length, 0));
    const batch = Buffer.from(inbox.subarray(0, received));
    for (let at = 0; at < received; at += align(batch.readUInt32LE(at))) {
      const type = batch.readUInt16LE(at + 4);
      const body = batch.subarray(at + HEADER_BYTES, at + batch.readUInt32LE(at));
      if (type !== NLMSG_ERROR && type !== NLMSG_DONE) {
        replies.push(body);
        continue;
      }
      const error = -body.readInt32LE(0);
      if (error === 0) return yield replies;
      throw new SystemError("netlink", error, textOf(attributesOf(body, 4 + HEADER_BYTES).get(NLMSGERR_ATTR_MSG)));
    }
    yield replies;
  }
}

/** Calls back after any notification, also a lost one. The caller then asks for the state, which is never stale. */
export function subscribe(protocol: number, groups: readonly number[], onChange: () => void): Pick<Watch, "close"> {
  const fd = open(protocol);
  try {
    const anyPort = Uint16Array.of(AF_NETLINK, 0, 0, 0, 0, 0);
    check("bind(AF_NETLINK)", bind(fd, anyPort, anyPort.byteLength));
    for (const group of groups) setSocketOption(fd, SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, group);
  } catch (error) {
    close(fd);
    throw error;
  }
  const discard = new Uint8Array(HEADER_BYTES);
  const watch = watchReadable(fd, () => {
    while (recv(fd, discard, discard.length, MSG_DONTWAIT) > 0);
    onChange();
  });
  return {
    close: () => {
      watch.close();
      close(fd);
    },
  };
}

const GENL_ID_CTRL = 16;
const CTRL_CMD_GETFAMILY = 3;
const CTRL_ATTR = { familyId: 1, familyName: 2, groups: 7, groupName: 1, groupId: 2 } as const;
export const GENERIC_HEADER_BYTES = 4;

export function genericHeader(command: number): Uint8Array {
  return Uint8Array.of(command, 1, 0, 0);
}

/** A generic netlink family's id and multicast groups, or undefined on a kernel without it. */
export function genericFamily(name: string): { id: number; groups: Map<string, number> } | undefined {
  let found: Map<number, Buffer>;
  try {
    const parts = [genericHeader(CTRL_CMD_GETFAMILY), attribute(CTRL_ATTR.familyName, name)];
    found = attributesOf(request(NETLINK_GENERIC, GENL_ID_CTRL, 0, parts)[0], GENERIC_HEADER_BYTES);
  } catch (error) {
    if (hasErrorCode(error, "ENOENT")) return undefined;
    throw error;
  }
  const groups = new Map<string, number>();
  for (const entry of attributesOf(found.get(CTRL_ATTR.groups)).values()) {
    const group = attributesOf(entry);
    groups.set(textOf(group.get(CTRL_ATTR.groupName)) ?? "", group.get(CTRL_ATTR.groupId)?.readUInt32LE() ?? 0);
  }
  return { id: found.get(CTRL_ATTR.familyId)?.readUInt16LE() ?? 0, groups };
}
