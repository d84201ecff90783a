import { Endpoints } from "./endpoints.js";
import { LinkHeader } from "./link.js";
import { type Memory, memoryOf } from "./memory.js";
import { Options } from "./options.js";

export const FIN = 0x01;
export const SYN = 0x02;
export const RST = 0x04;
export const PSH = 0x08;
export const ACK = 0x10;
export const ECE = 0x40;
export const CWR = 0x80;

/** The IP header's ECN field (RFC 3168 section 5). */
export const NOT_ECT = 0;
export const ECT_0 = 2;
export const CONGESTION_EXPERIENCED = 3;

export const IPV4_HEADER = 20;
export const IPV6_HEADER = 40;
export const TCP_HEADER = 20;

export const NO_MEMORY: Memory = memoryOf(new Uint8Array(0));

/** The IP and TCP headers without options: what an MTU has more than its MSS. */
export function fixedHeaders(endpoints: Endpoints): number {
  return (endpoints.ipv4 ? IPV4_HEADER : IPV6_HEADER) + TCP_HEADER;
}

/** An arriving segment. One instance is filled again for each frame; only the data stays in the frame. */
export class Segment {
  memory: Memory = NO_MEMORY;
  readonly link: LinkHeader = new LinkHeader();
  readonly endpoints: Endpoints = new Endpoints();
  readonly options: Options = new Options();
  ecn: number = NOT_ECT;
  protocol = 0;
  sequence = 0;
  acknowledgment = 0;
  flags = 0;
  window = 0;
  /** The offset and length of what the last header read carries: in the end, the data. */
  payload = 0;
  length = 0;

  has(flags: number): boolean {
    return (this.flags & flags) !== 0;
  }

  /** The sequence number after this segment, whose SYN and FIN take one each. */
  get end(): number {
    return (this.sequence + this.length + (this.flags & FIN) + ((this.flags & SYN) >> 1)) | 0;
  }
}

/** The header of a segment to be sent. */
export class Header {
  readonly options: Options = new Options();
  ecn: number = NOT_ECT;
  sequence = 0;
  acknowledgment = 0;
  flags = 0;
  window = 0;

  start(sequence: number, acknowledgment: number, flags: number): void {
    this.options.clear();
    this.ecn = NOT_ECT;
    this.sequence = sequence;
    this.acknowledgment = acknowledgment;
    this.flags = flags;
    this.window = 0;
  }
}
