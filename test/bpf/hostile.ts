import { type ExtensionSpec, option, type Random, type SegmentSpec } from "../kit/index.js";
import { forgedAddress, subnetAddress } from "../support/index.js";
import { cookieFor, type Flow, KEYS, PORT } from "./rig.js";

const COOKIE_SIZES = [0, 2, 4, 7, 8, 8, 10, 12, 14, 16, 16, 18];

export function randomFlow(chance: Random): Flow {
  const family = chance.pick([4, 6] as const);
  const src = forgedAddress(family, chance.int(0, 0xffff));
  return { src, dst: subnetAddress(family, 0, 1), sport: chance.int(1, 0xffff), dport: PORT };
}

function randomOption(chance: Random, flow: Flow): Buffer {
  const someCookie = () => chance.bytes(chance.pick(COOKIE_SIZES));
  const fastOpen = () => (chance.chance(0.5) ? cookieFor(flow, chance.pick(KEYS)) : someCookie());
  return chance.pick([
    () => option.nop(chance.int(1, 5)),
    () => option.mss(chance.pick([0, 535, 1220, 1460, chance.int(0, 0xffff)])),
    () => option.windowScale(chance.int(0, 17)),
    () => option.sackPermitted(),
    () => option.timestamps(chance.uint32(), chance.uint32()),
    () => option.timestamps(chance.uint32(), chance.uint32()),
    () => option.fastOpen(fastOpen()),
    () => option.fastOpenExperimental(fastOpen()),
    () => option.cookie(someCookie()),
    () => option.cookie(chance.bytes(4 * chance.int(3, 9))),
    () => option.raw(chance.pick([2, 3, 4, 5, 8, 19, 28, 29, 30, 34, 253, 254]), chance.bytes(chance.int(0, 10))),
    () => chance.bytes(chance.int(1, 3)),
  ])();
}

function randomOptions(chance: Random, flow: Flow, room: number): Buffer[] {
  const options = Array.from({ length: chance.int(0, 6) }, () => randomOption(chance, flow));
  return [Buffer.concat(options).subarray(0, room)];
}

/** XDP reads Linux's order of options at fixed offsets, so that needs cases of its own, and near misses. */
function linuxOptions(chance: Random, flow: Flow): Buffer[] {
  const start = [
    option.mss(chance.int(0, 0xffff)),
    option.sackPermitted(),
    option.timestamps(chance.uint32(), chance.uint32()),
    option.nop(),
    option.windowScale(chance.int(0, 17)),
  ];
  const cookie = option.fastOpen(chance.chance(0.5) ? cookieFor(flow, chance.pick(KEYS)) : chance.bytes(8));
  const padding = chance.pick([option.nop(2), Buffer.alloc(2), option.fastOpen(), option.raw(19, Buffer.alloc(0))]);
  return [...start, ...chance.pick([[], [cookie, padding], randomOptions(chance, flow, 20)])];
}

function randomExtension(chance: Random, flow: Flow): ExtensionSpec {
  return {
    bits: chance.pick([32, 64, 128] as const),
    value: chance.uint32(),
    echo: chance.uint32(),
    options: randomOptions(chance, flow, 200),
    extend: chance.chance(0.1) ? chance.int(0, 30) : undefined,
    size: chance.chance(0.1) ? chance.int(0, 255) : undefined,
  };
}

/** A segment with right checksums, and any options at all. */
export function hostileSegment(chance: Random, flow: Flow): SegmentSpec {
  const flags = chance.pick(["S", "S", "S", "S", "SEC", "A", "A", "FA", "R", "SA", "SF", ""]);
  const extension = !flags.includes("S") && chance.chance(0.4) ? randomExtension(chance, flow) : undefined;
  const anyOptions = () =>
    !extension && chance.chance(0.3) ? linuxOptions(chance, flow) : randomOptions(chance, flow, extension ? 36 : 40);
  return {
    ...flow,
    flags,
    seq: chance.uint32(),
    ack: chance.uint32(),
    options: extension && chance.chance(0.7) ? [] : anyOptions(),
    extension,
    data: chance.bytes(chance.pick([0, 0, chance.int(1, 300)])),
    vlans: chance.pick([[], [], [5], [5, 7]]),
    ipOptions: Buffer.alloc(chance.pick([0, 0, 4, 40]), 1),
    padTo: chance.pick([0, 60, 200]),
  };
}

/** Changes a few bytes, mostly in the headers, or the length. The kernel runs no frame shorter than Ethernet's header. */
export function mutate(chance: Random, frame: Buffer): Buffer {
  if (chance.chance(0.2)) return frame.subarray(0, chance.int(14, frame.length));
  for (let changes = chance.int(1, 3); changes > 0; changes--) {
    const at = chance.int(12, Math.min(frame.length - 1, chance.pick([40, 120, 500])));
    frame[at] = chance.chance(0.5) ? frame[at] ^ (1 << chance.int(0, 7)) : chance.pick([0, 0xff, chance.int(0, 0xff)]);
  }
  return frame;
}
