import { IPPROTO_TCP } from "../../../linux/socket.js";
import { type Answer, both, invertIf, portWithin, type TargetAction } from "./iptables.js";
import { clientOf, Doubt, localOf, type Packet } from "./packet.js";

// The matches and targets that ebtables-nft keeps in their binary form, which linux/netfilter_bridge/ describes.

/** A match of IP begins with two addresses and their masks. These follow. */
const IP = { protocol: 1, asked: 2, inverted: 3, ports: 4 } as const;
const ASKS = { source: 1, destination: 2, tos: 4, protocol: 8, sourcePort: 0x10, destinationPort: 0x20 } as const;
/** Where each target has a verdict of its own, in the low four bits. */
const VERDICT_AT: Record<string, number> = { mark: 8, snat: 8, dnat: 8, redirect: 0 };
const VERDICTS: Record<number, string> = { 15: "accept", 14: "drop", 12: "return" };

/** Undefined for a match of another kind. ebtables allows these two only beside a test of their EtherType. */
export function answerBridgeMatch(name: string, info: Buffer, packet: Packet): Answer | undefined {
  if (name !== "ip" && name !== "ip6") return undefined;
  const width = name === "ip" ? 4 : 16;
  const rest = info.subarray(4 * width);
  const test = (bit: number, answer: () => Answer): Answer =>
    !(rest[IP.asked] & bit) || invertIf((rest[IP.inverted] & bit) !== 0, answer());
  const address = (side: number): Answer => {
    const { bytes, doubts } = (side === 0) === packet.outbound ? localOf(packet) : clientOf(packet, width);
    const byte = (at: number): Answer => {
      const mask = info[(2 + side) * width + at];
      return mask === 0 || doubts[at] || (bytes[at] & mask) === info[side * width + at];
    };
    return bytes.length === width && [...bytes.keys()].map(byte).reduce(both);
  };
  const port = (side: number): Answer =>
    portWithin(rest.readUInt16LE(IP.ports + 4 * side), rest.readUInt16LE(IP.ports + 4 * side + 2), side, packet);
  return [
    test(ASKS.source, () => address(0)),
    test(ASKS.destination, () => address(1)),
    test(ASKS.tos, () => Doubt.other),
    test(ASKS.protocol, () => rest[IP.protocol] === IPPROTO_TCP),
    test(ASKS.sourcePort, () => port(0)),
    test(ASKS.destinationPort, () => port(1)),
  ].reduce(both);
}

export function actionsOfBridgeTarget(target: string, info: Buffer): TargetAction[] {
  if (!(target in VERDICT_AT)) return [];
  const verdict = VERDICTS[info[VERDICT_AT[target]] & 15];
  return [...(target === "mark" ? [] : [{ name: "edit" }]), ...(verdict ? [{ name: verdict }] : [])];
}
