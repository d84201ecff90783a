import { DEFAULT_HOP_LIMIT } from "../abi/verdict.js";
import { memoryOf } from "./memory.js";

export const ETHERNET_HEADER = 14;
export const ETHERTYPE_IPV4 = 0x0800;
export const ETHERTYPE_IPV6 = 0x86dd;
const TAG_BYTES = 4;

const isTag = (type: number): boolean => type === 0x8100 || type === 0x88a8;

/** The Ethernet header of a reply: the arriving one with its addresses swapped and its VLAN tags kept. */
export class LinkHeader {
  /** The interface that the header is good for, and what the route sets, as in a Verdict. */
  interfaceIndex = 0;
  routeMtu = 0;
  routeMss = 0;
  hopLimit = DEFAULT_HOP_LIMIT;
  /** The destination and source addresses, as three big-endian words. */
  private word0 = 0;
  private word1 = 0;
  private word2 = 0;
  /** A whole tag with its type, or 0. */
  private outerTag = 0;
  private innerTag = 0;

  get length(): number {
    return ETHERNET_HEADER + (this.outerTag === 0 ? 0 : TAG_BYTES) + (this.innerTag === 0 ? 0 : TAG_BYTES);
  }

  /** Reads an arriving frame's header. The frame must be long enough for two tags. */
  read(view: DataView, frame: number): void {
    this.word0 = view.getInt32(frame + 6);
    this.word1 = (view.getUint16(frame + 10) << 16) | view.getUint16(frame);
    this.word2 = view.getInt32(frame + 2);
    this.outerTag = isTag(view.getUint16(frame + 12)) ? view.getInt32(frame + 12) : 0;
    this.innerTag = this.outerTag !== 0 && isTag(view.getUint16(frame + 16)) ? view.getInt32(frame + 16) : 0;
  }

  /** Returns the offset of the IP header. */
  write(view: DataView, frame: number, etherType: number): number {
    view.setInt32(frame, this.word0);
    view.setInt32(frame + 4, this.word1);
    view.setInt32(frame + 8, this.word2);
    if (this.outerTag !== 0) view.setInt32(frame + 12, this.outerTag);
    if (this.innerTag !== 0) view.setInt32(frame + 16, this.innerTag);
    const end = frame + this.length;
    view.setUint16(end - 2, etherType);
    return end;
  }

  copyFrom(other: LinkHeader): void {
    this.interfaceIndex = other.interfaceIndex;
    this.routeMtu = other.routeMtu;
    this.routeMss = other.routeMss;
    this.hopLimit = other.hopLimit;
    this.word0 = other.word0;
    this.word1 = other.word1;
    this.word2 = other.word2;
    this.outerTag = other.outerTag;
    this.innerTag = other.innerTag;
  }

  setDestination(mac: Uint8Array): void {
    const { view } = memoryOf(mac);
    this.word0 = view.getInt32(0);
    this.word1 = (view.getUint16(4) << 16) | (this.word1 & 0xffff);
  }
}
