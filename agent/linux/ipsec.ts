import { hasErrorCode, type Watch } from "./libc.js";
import { widenAddress } from "./link.js";
import { attributesOf, NLM_F_DUMP, request, subscribe } from "./netlink.js";
import type { AddressRange, Selector } from "./route.js";
import { AF_INET, IPPROTO_TCP } from "./socket.js";

const NETLINK_XFRM = 6;
const XFRM_MSG_GETPOLICY = 0x15;
const XFRMNLGRP_POLICY = 4;
const XFRMA = { template: 5, mark: 21, interfaceId: 31 } as const;
const XFRM_POLICY = { in: 0, out: 1 } as const;
/** struct xfrm_userpolicy_info */
const AT = {
  destination: 0,
  source: 16,
  destinationPortMask: 34,
  sourcePort: 36,
  sourcePortMask: 38,
  family: 40,
  bits: 42,
  protocol: 44,
  priority: 152,
  direction: 160,
  blocks: 161,
  end: 168,
} as const;

export interface OutboundPolicy extends Selector {
  readonly sourcePorts: readonly [number, number] | undefined;
  /** It is an exception, which lets packets leave as they are. */
  readonly clear: boolean;
}

function listPolicies(direction: keyof typeof XFRM_POLICY): Buffer[] {
  try {
    const policies = request(NETLINK_XFRM, XFRM_MSG_GETPOLICY, NLM_F_DUMP, []);
    return policies.filter((body) => body[AT.direction] === XFRM_POLICY[direction]);
  } catch (error) {
    if (hasErrorCode(error, "EPROTONOSUPPORT")) return [];
    throw error;
  }
}

/** On a kernel without IPsec it never calls back. */
export function watchPolicies(onChange: () => void): Pick<Watch, "close"> {
  try {
    return subscribe(NETLINK_XFRM, [XFRMNLGRP_POLICY], onChange);
  } catch (error) {
    if (hasErrorCode(error, "EPROTONOSUPPORT")) return { close: () => {} };
    throw error;
  }
}

const isIpv6 = (body: Buffer): boolean => body.readUInt16LE(AT.family) !== AF_INET;
const isClear = (body: Buffer): boolean => body[AT.blocks] === 0 && !attributesOf(body, AT.end).has(XFRMA.template);

function selectorOf(body: Buffer): Selector {
  const bytes = isIpv6(body) ? 16 : 4;
  const range = (at: number, bits: number): AddressRange => ({
    address: widenAddress(body.subarray(at, at + bytes)),
    bits: bits + 128 - 8 * bytes,
  });
  return { destination: range(AT.destination, body[AT.bits]), source: range(AT.source, body[AT.bits + 1]) };
}

/** The addresses between which the host refuses at least some packets that arrive without IPsec. */
export function listIpsecDemands(): Selector[] {
  return listPolicies("in")
    .filter((body) => !isClear(body))
    .map(selectorOf);
}

/** One with a mark or an interface's id belongs to a tunnel device, and a client's port is not known ahead. */
function coversAnswers(body: Buffer): boolean {
  const found = attributesOf(body, AT.end);
  if (found.get(XFRMA.mark)?.readUInt32LE() || found.get(XFRMA.interfaceId)?.readUInt32LE()) return false;
  return [0, IPPROTO_TCP].includes(body[AT.protocol]) && body.readUInt16BE(AT.destinationPortMask) === 0;
}

/** Those that can apply to a TCP server's answers. The first that matches decides. */
export function listOutboundPolicies(ipv6: boolean): OutboundPolicy[] {
  return listPolicies("out")
    .filter((body) => isIpv6(body) === ipv6 && coversAnswers(body))
    .sort((a, b) => a.readUInt32LE(AT.priority) - b.readUInt32LE(AT.priority))
    .map((body) => {
      const [port, mask] = [body.readUInt16BE(AT.sourcePort), body.readUInt16BE(AT.sourcePortMask)];
      const sourcePorts = mask === 0 ? undefined : ([port & mask, port | (mask ^ 0xffff)] as const);
      return { ...selectorOf(body), sourcePorts, clear: isClear(body) };
    });
}
