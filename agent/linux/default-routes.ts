import { attributesOf, NETLINK_ROUTE, NLM_F_DUMP, request } from "./netlink.js";
import { AF_INET, AF_INET6 } from "./socket.js";

const RTM_GETROUTE = 26;
const RTA = { outputInterface: 4, multipath: 9 } as const;
const RT_TABLE_MAIN = 254;
const RTN_UNICAST = 1;
const HEADER_BYTES = 12;

function interfacesOf(route: Buffer): number[] {
  const found = attributesOf(route, HEADER_BYTES);
  const single = found.get(RTA.outputInterface)?.readUInt32LE();
  const indexes = single === undefined ? [] : [single];
  const hops = found.get(RTA.multipath) ?? Buffer.alloc(0);
  // Each struct rtnexthop has its length first, and its interface at byte 4.
  for (let at = 0; at + 8 <= hops.length; at += Math.max(hops.readUInt16LE(at), 8))
    indexes.push(hops.readInt32LE(at + 4));
  return indexes;
}

/** The index of every interface that a default route of the main table leaves by, IPv4's first. */
export function defaultRouteInterfaces(): number[] {
  const routes = request(NETLINK_ROUTE, RTM_GETROUTE, NLM_F_DUMP, [Buffer.alloc(HEADER_BYTES)]);
  const defaults = routes.filter(([family, prefixBits, , , table, , , type]) => {
    return [AF_INET, AF_INET6].includes(family) && prefixBits === 0 && table === RT_TABLE_MAIN && type === RTN_UNICAST;
  });
  return [...new Set(defaults.flatMap(interfacesOf))];
}
