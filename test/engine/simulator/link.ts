import { ECN, icmpFrame, onesSum, parseIp, type Random } from "../../kit/index.js";

export interface LinkSettings {
  /** One way, in milliseconds. */
  delay: number;
  /** The chance of each mishap, for each frame. */
  loss?: number;
  reordering?: number;
  duplication?: number;
  corruption?: number;
  /** A bottleneck with a drop-tail queue. It marks ECN-capable packets while the queue is longer than `markAbove`. */
  bottleneck?: { bitsPerSecond: number; queueBytes: number; markAbove?: number };
  /** A narrow hop, which may or may not say so. */
  hop?: { mtu: number; icmp: boolean };
}

const LINK_HEADER = 14;
/** Delay that varies at random would be reordering; this only keeps two flows from locking in phase. */
const JITTER_MS = 0.5;

/** Marks a packet as having met congestion, if its sender can understand that. */
function mark(frame: Buffer): boolean {
  const packet = frame.subarray(LINK_HEADER);
  const shift = packet[0] >> 4 === 4 ? 0 : 4;
  if (((packet[1] >> shift) & 3) === ECN.notCapable) return false;
  packet[1] |= ECN.congested << shift;
  if (shift === 0) packet.writeUInt16BE(onesSum(packet.fill(0, 10, 12).subarray(0, 20)) ^ 0xffff, 10);
  return true;
}

/** One direction of a path. */
export class Link {
  readonly counts = { lost: 0, overflowed: 0, marked: 0, tooBig: 0 };
  private busyUntil = 0;
  private lastArrival = 0;

  constructor(
    private readonly settings: LinkSettings,
    private readonly random: Random,
    private readonly arrive: (at: number, frame: Buffer) => void,
    private readonly complain: (at: number, icmp: Buffer) => void,
  ) {}

  send(now: number, frame: Buffer): void {
    const { random, settings } = this;
    if (!this.fitsHop(now, frame)) return;
    const departure = this.enqueue(now + random.fraction() * JITTER_MS, frame);
    if (departure === undefined) return;
    if (random.chance(settings.loss ?? 0)) {
      this.counts.lost++;
      return;
    }
    this.lastArrival = Math.max(this.lastArrival, departure + settings.delay);
    const late = () => this.lastArrival + random.fraction() * 3 * settings.delay;
    if (random.chance(settings.duplication ?? 0)) this.arrive(late(), Buffer.from(frame));
    if (random.chance(settings.corruption ?? 0))
      frame[random.int(LINK_HEADER, frame.length - 1)] ^= 1 << random.int(0, 7);
    this.arrive(random.chance(settings.reordering ?? 0) ? late() : this.lastArrival, frame);
  }

  private fitsHop(now: number, frame: Buffer): boolean {
    const { hop, delay } = this.settings;
    if (!hop || frame.length - LINK_HEADER <= hop.mtu) return true;
    this.counts.tooBig++;
    const { family, src: dst, packet: quote } = parseIp(frame);
    const src = family === 4 ? "198.18.0.254" : "2001:db8::fe";
    if (hop.icmp) this.complain(now + delay, icmpFrame({ src, dst, error: "tooBig", mtu: hop.mtu, quote }));
    return false;
  }

  /** When the frame leaves the bottleneck, if it does. */
  private enqueue(now: number, frame: Buffer): number | undefined {
    const { bottleneck } = this.settings;
    if (!bottleneck) return now;
    const bytesPerMs = bottleneck.bitsPerSecond / 8000;
    const queued = Math.max(0, this.busyUntil - now) * bytesPerMs;
    if (queued + frame.length > bottleneck.queueBytes) {
      this.counts.overflowed++;
      return undefined;
    }
    if (queued > (bottleneck.markAbove ?? Number.POSITIVE_INFINITY) && mark(frame)) this.counts.marked++;
    this.busyUntil = Math.max(this.busyUntil, now) + frame.length / bytesPerMs;
    return this.busyUntil;
  }
}
