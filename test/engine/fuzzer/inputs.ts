import { FastOpenVerdict, VerdictKind } from "../../../agent/abi/verdict.js";
import {
  type Bytes,
  icmpFrame,
  onesSum,
  option,
  PROTOCOL,
  pseudoHeaderSum,
  type Random,
  type SegmentSpec,
  tcpFrame,
  type VerdictFields,
} from "../../kit/index.js";
import { LISTENER_DEFAULTS, SOURCES } from "../support/machine.js";
import type { Peer } from "../support/peer.js";
import type { TcpctSend } from "../support/tcpct-peer.js";

const LINK_HEADER = 14;
const FILLER = Buffer.alloc(1400, "GET / HTTP/1.1\r\n\r\n");
const LIKELY_FLAGS = ["A", "A", "A", "A", "A", "A", "A", "A", "PA", "AE", "AC", "FA", "S", "SA", "R"];
const EDGES = [0, 1, 2, 4, 8, 9, 15, 16, 34, 0x7f, 0x80, 253, 254, 255];

/** Mostly at or close to `number`, where the decisions are; sometimes half the sequence space away. */
function near(random: Random, number: number): number {
  if (random.chance(0.45)) return number;
  const reach = random.pick([1, 2, 1000, 1000, 10_000, 10_000, 70_000, 2 ** 31]);
  if (random.chance(0.05)) return number + 2 ** 31 + random.int(-1, 1);
  return number + (random.chance(0.3) ? 1000 * random.int(-12, 12) : random.int(-reach, reach));
}

function oddOption(random: Random): Bytes {
  const kind = random.pick([2, 3, 4, 5, 8, 11, 19, 28, 29, 30, 34, 253, 253, 254, 254]);
  const size = random.pick([0, 1, 2, 2, 8, random.int(0, 16)]);
  const body = random.chance(0.5) ? random.bytes(size) : Buffer.alloc(size, random.pick(EDGES));
  return random.chance(0.1) ? [kind, random.pick(EDGES), ...body] : option.raw(kind, body);
}

function hostileFields(random: Random, peer: Peer): TcpctSend {
  const rarely = <Value>(make: () => Value) => (random.chance(0.15) ? make() : undefined);
  const block = (): [number, number] => {
    const from = near(random, peer.heard - 1000 * random.int(1, 10));
    return [from, near(random, from + 1000)];
  };
  const fields = {
    seq: near(random, peer.acknowledged),
    ack: near(
      random,
      peer.heard - (random.chance(0.6) ? Math.min(peer.heard - 1, peer.app?.stream.unacknowledged ?? 0) : 0),
    ),
    window: random.pick([65535, 65535, 65535, 0, 1, random.int(0, 65535)]),
    data: FILLER.subarray(0, random.pick([0, 0, 0, 1, 1000, random.int(0, 1400)])),
    ecn: rarely(() => random.int(0, 3)),
    urgent: rarely(() => random.int(0, 65535)),
    sack: random.chance(0.4) ? Array.from({ length: random.int(1, 3) }, block) : undefined,
    timestamps: rarely(() =>
      random.chance(0.3) ? null : { value: near(random, peer.clock), echo: near(random, peer.recentTimestamp) },
    ),
    options: rarely(() => Array.from({ length: random.int(1, 2) }, () => oddOption(random))),
    pair: rarely(() => true),
    extension: rarely(() => ({
      value: peer.clock,
      echo: 0,
      ...random.pick([{ bits: random.pick([32, 64, 128]) }, { extend: random.pick(EDGES) }]),
    })),
  };
  return fields;
}

function fitting({ options, extension, ...rest }: SegmentSpec): SegmentSpec {
  let room = extension ? 36 : 40;
  const fits = ({ length }: Bytes) => {
    room -= length;
    return room >= 0;
  };
  return { ...rest, extension, options: options.filter(fits) };
}

/** A well-formed frame for the peer's connection, whose numbers, flags and options mean harm. */
export function hostileSegment(random: Random, peer: Peer): Buffer {
  const flags = random.chance(0.95)
    ? random.pick(LIKELY_FLAGS)
    : [..."SFRPAUECN"].filter(() => random.chance(0.3)).join("");
  const fields = hostileFields(random, peer);
  // Most exact resets are spoiled, or few connections would live long enough to get into trouble.
  if (flags === "R" && random.chance(0.8)) fields.seq += random.int(1, 3);
  return tcpFrame(fitting(peer.spec(flags, fields)));
}

export function hostileIcmp(random: Random, peer: Peer): Buffer {
  const quoted = { src: peer.engineAddress, dst: peer.address, sport: peer.enginePort, dport: peer.port, flags: "A" };
  return icmpFrame({
    src: peer.address,
    dst: peer.engineAddress,
    error: random.pick(["tooBig", "tooBig", "portUnreachable", [random.int(0, 12), random.int(0, 16)]] as const),
    mtu: random.pick([0, 68, 576, 1280, random.int(0, 1600), random.uint32()]),
    quote: tcpFrame({ ...quoted, seq: peer.engineIsn + near(random, peer.heard - 1) }).subarray(LINK_HEADER),
    quoteBytes: random.chance(0.2) ? random.int(0, 60) : undefined,
  });
}

/** Makes the checksums right again, so that a mutation gets past them. */
function mendChecksums(packet: Buffer): void {
  const four = packet[0] >> 4 === 4;
  const start = four ? (packet[0] & 15) * 4 : 40;
  if (packet.length < Math.max(start, 20) + 20) return;
  if (four) packet.writeUInt16BE(onesSum(packet.fill(0, 10, 12).subarray(0, start)) ^ 0xffff, 10);
  const payload = packet.subarray(start, four ? packet.readUInt16BE(2) : 40 + packet.readUInt16BE(4));
  if (payload.length < 20) return;
  const protocol = packet[four ? 9 : 6];
  const addresses = four ? packet.subarray(12, 20) : packet.subarray(8, 40);
  const pseudo = protocol === PROTOCOL.icmp ? 0 : pseudoHeaderSum(addresses, Buffer.alloc(0), protocol, payload.length);
  const at = protocol === PROTOCOL.tcp ? 16 : 2;
  payload.writeUInt16BE(onesSum(payload.fill(0, at, at + 2), pseudo) ^ 0xffff, at);
}

export function mutate(random: Random, original: Buffer): Buffer {
  const frame = Buffer.from(original.subarray(0, random.chance(0.05) ? random.int(0, original.length) : undefined));
  for (let count = random.int(1, 3); count > 0; count--) {
    const at = random.int(random.chance(0.2) ? 12 : 38, Math.min(frame.length, 150));
    frame[at] = random.pick([frame[at] ^ (1 << random.int(0, 7)), random.pick(EDGES), frame[at] + random.int(-2, 2)]);
  }
  if (random.chance(0.95)) mendChecksums(frame.subarray(LINK_HEADER));
  return frame;
}

/** Any verdict at all, as if a cookie had been guessed or the frame had changed since XDP read it. */
export function anyVerdict(random: Random, kind = random.pick(VerdictKind.names)): Partial<VerdictFields> {
  return {
    kind,
    fastOpen: random.pick(FastOpenVerdict.names),
    listener: random.chance(0.98) ? LISTENER_DEFAULTS.slot : 0,
    sack: random.chance(0.5),
    ecn: random.chance(0.5),
    hasCookie: random.chance(0.5),
    windowScale: random.int(0, 15),
    mss: random.pick([0, 1, 536, 1460, 65535]),
    roundTrip: random.pick([0, 1, 100, 65535]),
    sourceBucket: random.pick([0, 1, SOURCES - 1]),
    initialSequence: random.uint32(),
    timestamp: random.uint32(),
    cookie: random.bytes(16),
  };
}
