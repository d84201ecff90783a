import { hasErrorCode } from "./libc.js";
import { widenAddress } from "./link.js";
import { attributesOf, NLM_F_DUMP, request } from "./netlink.js";
import type { AddressRange, Selector } from "./route.js";
import { AF_INET } from "./socket.js";

const NETLINK_XFRM = 6;
const XFRM_MSG_GETPOLICY = 0x15;
const XFRMA_TMPL = 5;
const XFRM_POLICY_IN = 0;
/** struct xfrm_userpolicy_info */
const AT = { destination: 0, source: 16, family: 40, bits: 42, direction: 160, blocks: 161, end: 168 } as const;

/** The addresses between which the host refuses at least some packets that arrive without IPsec. */
export function listIpsecDemands(): Selector[] {
  let policies: Buffer[];
  try {
    policies = request(NETLINK_XFRM, XFRM_MSG_GETPOLICY, NLM_F_DUMP, []);
  } catch (error) {
    if (hasErrorCode(error, "EPROTONOSUPPORT")) return [];
    throw error;
  }
  return policies
    .filter((body) => body[AT.direction] === XFRM_POLICY_IN)
    .filter((body) => body[AT.blocks] !== 0 || attributesOf(body, AT.end).has(XFRMA_TMPL))
    .map((body) => {
      const bytes = body.readUInt16LE(AT.family) === AF_INET ? 4 : 16;
      const range = (at: number, bits: number): AddressRange => ({
        address: widenAddress(body.subarray(at, at + bytes)),
        bits: bits + 128 - 8 * bytes,
      });
      return { destination: range(AT.destination, body[AT.bits]), source: range(AT.source, body[AT.bits + 1]) };
    });
}
