import { SystemError } from "./libc.js";
import { attribute, attributesOf, NETLINK_NETFILTER, nested, request, textOf } from "./netlink.js";

// The numbers are those of linux/netfilter/ipset/ip_set.h.

const SUBSYSTEM = 6 << 8;
const PROTOCOL_VERSION = 7;
const COMMAND = { test: 11, nameByIndex: 15 } as const;
const ATTRIBUTE = { protocol: 1, name: 2, data: 7, index: 11, address: 1, ipv4: 1, ipv6: 2 } as const;
const BIG_ENDIAN = 0x4000;
const NOT_IN_SET = 4103;
const HEADER_BYTES = 4;

function ask(command: number, ...parts: Buffer[]): Buffer[] {
  const version = attribute(ATTRIBUTE.protocol, Uint8Array.of(PROTOCOL_VERSION));
  return request(NETLINK_NETFILTER, SUBSYSTEM | command, 0, [new Uint8Array(HEADER_BYTES), version, ...parts]);
}

/** The index is the one that a rule holds. Undefined for a kind of set that an address alone cannot be looked up in. */
export function ipsetHolds(index: number, address: Uint8Array): boolean | undefined {
  const key = attribute((address.length === 4 ? ATTRIBUTE.ipv4 : ATTRIBUTE.ipv6) | BIG_ENDIAN, address);
  try {
    const [found] = ask(COMMAND.nameByIndex, attribute(ATTRIBUTE.index | BIG_ENDIAN, Uint8Array.of(index >> 8, index)));
    const name = textOf(attributesOf(found, HEADER_BYTES).get(ATTRIBUTE.name)) ?? "";
    ask(COMMAND.test, attribute(ATTRIBUTE.name, name), nested(ATTRIBUTE.data, [nested(ATTRIBUTE.address, [key])]));
    return true;
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    return error.errno === NOT_IN_SET ? false : undefined;
  }
}
