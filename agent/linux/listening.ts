import { widenAddress } from "./link.js";
import { attributesOf, NLM_F_DUMP, request, textOf } from "./netlink.js";
import { AF_INET, AF_INET6, IPPROTO_TCP } from "./socket.js";

const NETLINK_SOCK_DIAG = 4;
const SOCK_DIAG_BY_FAMILY = 20;
/** Asks for tcp_info, which the upper layer's name comes with. */
const WANT_INFO = 2;
const TCP_LISTEN = 10;
const FAMILIES = [
  { code: AF_INET, addressBytes: 4 },
  { code: AF_INET6, addressBytes: 16 },
];
/** The sizes of struct inet_diag_req_v2 and struct inet_diag_msg. */
const REQUEST_BYTES = 56;
const MESSAGE_BYTES = 72;
const INET_DIAG = { v6Only: 11, upperLayer: 19, upperLayerName: 1 } as const;

export interface ListeningSocket {
  readonly address: Uint8Array;
  readonly port: number;
  /** An IPv6 socket that takes IPv4 as well. */
  readonly dualStack: boolean;
  /** The kernel tells this only to CAP_NET_ADMIN. */
  readonly mptcp: boolean;
}

/** The listening TCP sockets of this network namespace. */
export function listeningSockets(): ListeningSocket[] {
  return FAMILIES.flatMap(({ code, addressBytes }) => {
    const query = Buffer.alloc(REQUEST_BYTES);
    query.set([code, IPPROTO_TCP, WANT_INFO]);
    query.writeUInt32LE(1 << TCP_LISTEN, 4);
    return request(NETLINK_SOCK_DIAG, SOCK_DIAG_BY_FAMILY, NLM_F_DUMP, [query]).map((message) => {
      const found = attributesOf(message, MESSAGE_BYTES);
      return {
        address: widenAddress(message.subarray(8, 8 + addressBytes)),
        port: message.readUInt16BE(4),
        dualStack: found.get(INET_DIAG.v6Only)?.[0] === 0,
        mptcp: textOf(attributesOf(found.get(INET_DIAG.upperLayer)).get(INET_DIAG.upperLayerName)) === "mptcp",
      };
    });
  });
}
