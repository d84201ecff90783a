import { hasErrorCode } from "./libc.js";
import { widenAddress } from "./link.js";
import { attributesOf, NETLINK_ROUTE, NLM_F_DUMP, request, STRICT_DUMP } from "./netlink.js";
import { AF_INET, AF_INET6 } from "./socket.js";

const RTM_GETROUTE = 26;
const RTA_DESTINATION = 1;
const RT_TABLE_LOCAL = 255;
const RTN_LOCAL = 2;
/** The size of struct rtmsg, and where its fields are. */
const HEADER = { bytes: 12, bits: 1, table: 4, type: 7 } as const;

export interface LocalRoute {
  readonly address: Uint8Array;
  /** Counted over all 16 bytes. */
  readonly bits: number;
}

function dump(family: number, addressBytes: number): LocalRoute[] {
  const header = Buffer.alloc(HEADER.bytes);
  header[0] = family;
  header[HEADER.table] = RT_TABLE_LOCAL;
  header[HEADER.type] = RTN_LOCAL;
  try {
    return request(NETLINK_ROUTE, RTM_GETROUTE, NLM_F_DUMP | STRICT_DUMP, [header])
      .filter((body) => body[0] === family && body[HEADER.type] === RTN_LOCAL)
      .map((body) => ({
        address: widenAddress(attributesOf(body, HEADER.bytes).get(RTA_DESTINATION) ?? new Uint8Array(addressBytes)),
        bits: body[HEADER.bits] + 128 - 8 * addressBytes,
      }));
  } catch (error) {
    if (hasErrorCode(error, "ENOENT", "EAFNOSUPPORT", "EOPNOTSUPP")) return [];
    throw error;
  }
}

/** What the host takes for its own, whoever sends it: its addresses, and the ranges of `ip route add local`. */
export function localRoutes(): LocalRoute[] {
  return [...dump(AF_INET, 4), ...dump(AF_INET6, 16)];
}
