import { type Steps, visitEach } from "../base/steps.js";
import { SystemError } from "./libc.js";
import { widenAddress } from "./link.js";
import {
  attribute,
  attributeList,
  attributesOf,
  NETLINK_NETFILTER,
  NLM_F_DUMP,
  nested,
  repliesTo,
  request,
  textOf,
} from "./netlink.js";

// The numbers are those of linux/netfilter/ipset/ip_set.h.

const SUBSYSTEM = 6 << 8;
const PROTOCOL_VERSION = 7;
const COMMAND = { list: 7, test: 11, nameByIndex: 15 } as const;
const ATTRIBUTE = { protocol: 1, name: 2, type: 3, data: 7, members: 8, index: 11, ipv4: 1, ipv6: 2 } as const;
const DATA = { address: 1, bits: 3, flags: 8, netmask: 20, bitmask: 12 } as const;
const NO_MATCH = 4;
const OF_ADDRESSES = ["hash:ip", "hash:net", "bitmap:ip"];
const BIG_ENDIAN = 0x4000;
const NOT_IN_SET = 4103;
const HEADER_BYTES = 4;

export interface IpsetMember {
  readonly address: Uint8Array;
  /** Of all 16 bytes. */
  readonly bits: number;
  /** False for an exception from a wider member. */
  readonly matches: boolean;
}

const partsOf = (...parts: Buffer[]): Uint8Array[] => [
  new Uint8Array(HEADER_BYTES),
  attribute(ATTRIBUTE.protocol, Uint8Array.of(PROTOCOL_VERSION)),
  ...parts,
];

const ask = (command: number, ...parts: Buffer[]): Buffer[] =>
  request(NETLINK_NETFILTER, SUBSYSTEM | command, 0, partsOf(...parts));

/** The index is the one that a rule holds. */
function nameOf(index: number): Buffer {
  const [found] = ask(COMMAND.nameByIndex, attribute(ATTRIBUTE.index | BIG_ENDIAN, Uint8Array.of(index >> 8, index)));
  return attribute(ATTRIBUTE.name, textOf(attributesOf(found, HEADER_BYTES).get(ATTRIBUTE.name)) ?? "");
}

/** Undefined for a kind of set that an address alone cannot be looked up in. */
export function ipsetHolds(index: number, address: Uint8Array): boolean | undefined {
  const key = attribute((address.length === 4 ? ATTRIBUTE.ipv4 : ATTRIBUTE.ipv6) | BIG_ENDIAN, address);
  try {
    ask(COMMAND.test, nameOf(index), nested(ATTRIBUTE.data, [nested(DATA.address, [key])]));
    return true;
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    return error.errno === NOT_IN_SET ? false : undefined;
  }
}

function memberOf(bytes: Buffer, netmask: number | undefined): IpsetMember {
  const found = attributesOf(bytes);
  const [[, address]] = attributeList(found.get(DATA.address));
  const bits = found.get(DATA.bits)?.[0] ?? netmask ?? 8 * address.length;
  const matches = !((found.get(DATA.flags)?.readUInt32BE() ?? 0) & NO_MATCH);
  return { address: widenAddress(address), bits: bits + 128 - 8 * address.length, matches };
}

/** Undefined for a set of more than `most` members, or of other things than addresses. */
export function* listIpset(index: number, most: number): Steps<IpsetMember[] | undefined> {
  const members: IpsetMember[] = [];
  let netmask: number | undefined;
  for (const batch of repliesTo(NETLINK_NETFILTER, SUBSYSTEM | COMMAND.list, NLM_F_DUMP, partsOf(nameOf(index)))) {
    for (const found of batch.map((body) => attributesOf(body, HEADER_BYTES))) {
      // Only the first reply describes the set.
      const [type, header] = [textOf(found.get(ATTRIBUTE.type)), attributesOf(found.get(ATTRIBUTE.data))];
      if ((type && !OF_ADDRESSES.includes(type)) || header.has(DATA.bitmask)) return undefined;
      netmask ??= header.get(DATA.netmask)?.[0];
      yield* visitEach(attributeList(found.get(ATTRIBUTE.members)), ([, each]) =>
        members.push(memberOf(each, netmask)),
      );
      if (members.length > most) return undefined;
      yield;
    }
  }
  return members;
}
