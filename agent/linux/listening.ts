import { widenAddress } from "./link.js";
import { attribute, attributesOf, NLM_F_DUMP, request } from "./netlink.js";
import { AF_INET, AF_INET6, IPPROTO_TCP } from "./socket.js";

const NETLINK_SOCK_DIAG = 4;
const SOCK_DIAG_BY_FAMILY = 20;
const TCP_LISTEN = 10;
const FAMILIES = [
  { code: AF_INET, addressBytes: 4 },
  { code: AF_INET6, addressBytes: 16 },
];
/** The sizes of struct inet_diag_req_v2 and struct inet_diag_msg. */
const REQUEST_BYTES = 56;
const MESSAGE_BYTES = 72;
const INET_DIAG = { trafficClass: 6, v6Only: 11, classId: 17, cgroupId: 21 } as const;
const MESSAGE = { port: 4, address: 8, device: 40, cookie: 44, uid: 64, inode: 68 } as const;
const FILTER = { attribute: 1, jump: 1, portEquals: 11 } as const;

export interface ListeningSocket {
  readonly address: Uint8Array;
  readonly port: number;
  /** An IPv6 socket that takes IPv4 as well. */
  readonly dualStack: boolean;
  /** The index of the device that it is bound to, or 0. */
  readonly device: number;
  /** Names it in /proc/PID/fd. */
  readonly inode: number;
  /** Unlike the inode, never given to another socket until the next boot. */
  readonly cookie: string;
  /** The user and the control group that made it. */
  readonly uid: number;
  readonly cgroupId: number;
  /** What the controller net_cls gave it, or else its priority. */
  readonly classId: number;
}

/** In sock_diag's bytecode, where each step says how far to go if it holds and if not. To land on the end accepts. */
function anyPortOf(ports: readonly number[]): Buffer {
  const step = (code: number, yes: number, no: number): number => code | (yes << 8) | (no << 16);
  const steps = ports.flatMap((port, index) => [
    ...[step(FILTER.portEquals, 8, 12), step(0, 0, port)],
    ...(index === ports.length - 1 ? [] : [step(FILTER.jump, 4, 12 * (ports.length - 1 - index))]),
  ]);
  return attribute(FILTER.attribute, new Uint8Array(Int32Array.from(steps).buffer));
}

/** The listening TCP sockets of this network namespace: all, or those on `ports`. */
export function listeningSockets(ports?: readonly number[]): ListeningSocket[] {
  if (ports?.length === 0) return [];
  const filter = ports ? [anyPortOf([...new Set(ports)])] : [];
  return FAMILIES.flatMap(({ code, addressBytes }) => {
    const query = Buffer.alloc(REQUEST_BYTES);
    // The class comes with the traffic class.
    query.set([code, IPPROTO_TCP, 1 << (INET_DIAG.trafficClass - 1)]);
    query.writeUInt32LE(1 << TCP_LISTEN, 4);
    return request(NETLINK_SOCK_DIAG, SOCK_DIAG_BY_FAMILY, NLM_F_DUMP, [query, ...filter]).map((message) => {
      const found = attributesOf(message, MESSAGE_BYTES);
      return {
        address: widenAddress(message.subarray(MESSAGE.address, MESSAGE.address + addressBytes)),
        port: message.readUInt16BE(MESSAGE.port),
        dualStack: found.get(INET_DIAG.v6Only)?.[0] === 0,
        device: message.readUInt32LE(MESSAGE.device),
        inode: message.readUInt32LE(MESSAGE.inode),
        cookie: message.toString("hex", MESSAGE.cookie, MESSAGE.cookie + 8),
        uid: message.readUInt32LE(MESSAGE.uid),
        cgroupId: Number(found.get(INET_DIAG.cgroupId)?.readBigUInt64LE() ?? 0),
        classId: found.get(INET_DIAG.classId)?.readUInt32LE() ?? 0,
      };
    });
  });
}

/** Undefined on a kernel without tcp_diag. */
export function tryListeningSockets(ports: readonly number[]): ListeningSocket[] | undefined {
  try {
    return listeningSockets(ports);
  } catch {
    return undefined;
  }
}
