import type { ClientStream, ConnectRequest } from "../../../agent/tcp/stream/stream.js";
import {
  type Bytes,
  bytes,
  type IcmpSpec,
  icmpFrame,
  mappedAddress,
  option,
  type Segment,
  type SegmentSpec,
  sequenceLength,
  tcpFrame,
  withVerdict,
} from "../../kit/index.js";
import { Application } from "./application.js";
import { fastOpenCookie } from "./front.js";
import type { Rig } from "./rig.js";

export interface PeerOptions {
  family?: 4 | 6;
  address?: string;
  port?: number;
  /** The engine's port. */
  enginePort?: number;
  isn?: number;
  /** What its SYN offers; null leaves an option out. */
  mss?: number | null;
  windowScale?: number | null;
  sack?: boolean;
  timestamps?: boolean;
  ecn?: boolean;
  /** Its timestamp clock at the start. */
  clock?: number;
  /** As on the wire, before scaling. */
  window?: number;
}

/** `seq`, `ack` and `sack` count from the initial sequence numbers. `options` are added to the usual ones. */
export interface Send extends Partial<Omit<SegmentSpec, "flags">> {
  sack?: [number, number][];
  /** null leaves the option out. */
  timestamps?: { value?: number; echo?: number } | null;
}

/** A segment from the engine's side, with `seq`, `ack` and `sack` counted from the initial sequence numbers. */
export interface Heard extends Segment {
  wireSeq: number;
  at: number;
  from: "front" | "engine";
}

/** Such as "SA 0 ack 1" or "FA 1+100 ack 6": flags, sequence number + data length. PSH is left out. */
export function lines(segments: readonly Heard[]): string[] {
  return segments.map(({ flags, seq, ack, data }) => {
    const range = data.length > 0 ? `${seq}+${data.length}` : seq;
    return `${flags.replace("P", "")} ${range}${flags.includes("A") ? ` ack ${ack}` : ""}`;
  });
}

export const textOf = (segments: readonly Heard[]): string => segments.map(({ text }) => text).join("");
export const gaps = (segments: readonly Heard[]): number[] =>
  segments.slice(1).map(({ at }, index) => at - segments[index].at);

/**
 * The other end of one connection, as a script: it sends only what it is told to. Each step returns the segments that
 * came back. By default a segment follows the last one, and acknowledges everything heard.
 */
export class Peer {
  readonly address: string;
  readonly engineAddress: string;
  readonly port: number;
  readonly enginePort: number;
  readonly isn: number;
  /** The engine's application for this connection. */
  app: Application;
  engineIsn = 0;
  sent = 0;
  heard = 0;
  /** The engine's latest acknowledgment. */
  acknowledged = 1;
  /** The engine opened the connection. */
  dialled = false;
  window: number;
  recentTimestamp = 0;
  /** The engine's latest SYN or SYN-ACK. */
  engineSyn: Heard | undefined;
  protected inbox: Heard[] = [];
  private readonly clockOffset: number;

  constructor(
    readonly rig: Rig,
    readonly options: PeerOptions,
  ) {
    this.address = options.address ?? (options.family === 6 ? "2001:db8::2" : "198.18.0.2");
    this.engineAddress = this.address.includes(":") ? "2001:db8::1" : "198.18.0.1";
    this.port = options.port;
    this.enginePort = options.enginePort ?? 80;
    this.isn = options.isn ?? 7_000_000;
    this.window = options.window ?? 65535;
    this.clockOffset = (options.clock ?? rig.now + 500) - rig.now;
  }

  get clock(): number {
    return Math.floor(this.rig.now + this.clockOffset) >>> 0;
  }

  get info() {
    const remote = this.address.includes(":") ? `[${this.address}]:${this.port}` : `${this.address}:${this.port}`;
    return this.rig.engine.connections(Number.MAX_SAFE_INTEGER).find((each) => each.remote === remote);
  }

  /** The engine's own record, for a rule that is plainer in its variables than on the wire. */
  get connection() {
    return this.app.stream.connection;
  }

  get state(): string {
    return this.info?.state ?? "CLOSED";
  }

  hear(segment: Segment, from: Heard["from"]): void {
    const syn = segment.flags.includes("S");
    if (syn && segment.seq !== this.engineIsn) [this.engineIsn, this.heard] = [segment.seq, 0];
    const sack = segment.sack?.map((block) => block.map((edge) => (edge - this.isn) | 0) as [number, number]);
    const [seq, ack] = [(segment.seq - this.engineIsn) | 0, (segment.ack - this.isn) | 0];
    const heard = Object.assign(segment, { seq, ack, sack, wireSeq: segment.seq, from, at: this.rig.now });
    if (syn) this.engineSyn = heard;
    if (segment.flags.includes("A")) this.acknowledged = ack;
    if (sequenceLength(segment) > 0) this.heard = Math.max(this.heard, seq + sequenceLength(segment));
    if (segment.timestamps && !segment.flags.includes("R")) this.recentTimestamp = segment.timestamps.value;
    this.inbox.push(heard);
  }

  /** What has come since the last step. */
  take(): Heard[] {
    return this.inbox.splice(0);
  }

  protected timestampsFor(flags: string, { timestamps }: Send): { value: number; echo: number } | undefined {
    const agreed = this.options.timestamps !== false && (flags[0] === "S" || this.engineSyn?.timestamps);
    if (timestamps === null || !(agreed || timestamps)) return undefined;
    return { value: this.clock, echo: flags.includes("A") ? this.recentTimestamp : 0, ...timestamps };
  }

  protected synOptions(): Bytes[] {
    const { mss = 1012, windowScale = 7, sack = true } = this.options;
    return [
      mss === null ? [] : option.mss(mss),
      sack ? option.sackPermitted() : [],
      windowScale === null ? [] : option.windowScale(windowScale),
    ];
  }

  protected sackOption({ sack }: Send): Bytes {
    if (!sack) return [];
    return option.sack(...sack.map(([from, to]) => [from + this.engineIsn, to + this.engineIsn] as const));
  }

  protected optionsFor(flags: string, fields: Send): Partial<SegmentSpec> {
    const stamps = this.timestampsFor(flags, fields);
    const options = [
      ...(flags.includes("S") ? this.synOptions() : []),
      stamps ? option.timestamps(stamps.value, stamps.echo) : [],
      this.sackOption(fields),
      ...(fields.options ?? []),
    ];
    return { options };
  }

  spec(flags: string, fields: Send = {}): SegmentSpec {
    const seq = fields.seq ?? (flags.includes("S") ? 0 : this.sent);
    const length = bytes(fields.data ?? "").length + flags.replace(/[^SF]/g, "").length;
    if (fields.seq === undefined || seq === this.sent) this.sent = seq + length;
    return {
      src: this.address,
      dst: this.engineAddress,
      sport: this.port,
      dport: this.enginePort,
      window: this.window,
      ...fields,
      ...this.optionsFor(flags, fields),
      flags,
      seq: this.isn + seq,
      ack: flags.includes("A") ? this.engineIsn + (fields.ack ?? this.heard) : 0,
    };
  }

  frame(flags: string, fields: Send = {}): Buffer {
    return tcpFrame(this.spec(flags, fields));
  }

  send(flags: string, fields: Send = {}): Heard[] {
    // A connection that the engine opened has no listener, so XDP has nothing to decide.
    if (this.dialled) this.rig.inject(withVerdict({}, this.frame(flags, fields)));
    else this.rig.deliver(this.frame(flags, fields));
    return this.take();
  }

  /** Sends, then waits out a delayed ACK. */
  sendAndWait(flags: string, fields: Send = {}): Heard[] {
    return [...this.send(flags, fields), ...this.wait(150)];
  }

  syn(fields: Send = {}): Heard[] {
    return this.send(this.options.ecn ? "SEC" : "S", fields);
  }

  /** A SYN with data and this address's valid cookie. */
  fastOpen(data: Bytes, fields: Send = {}): Heard[] {
    return this.syn({ data, options: [option.fastOpen(fastOpenCookie(this.address))], ...fields });
  }

  /** A whole handshake, which takes one round trip. */
  open(roundTrip = 100): this {
    this.syn();
    this.wait(roundTrip);
    this.send("A");
    return this;
  }

  /** The engine opens a connection to this peer, with `data` written first. */
  dial(request: Partial<ConnectRequest> = {}, data: Bytes = ""): Heard[] {
    this.dialled = true;
    this.app = new Application();
    return this.act(() => {
      const local = { localAddress: mappedAddress(this.engineAddress), localPort: this.enginePort };
      const remote = { remoteAddress: mappedAddress(this.address), remotePort: this.port };
      this.app.stream = this.rig.engine.connect({ ...local, ...remote, mtu: this.rig.mtu, ...request }, this.app);
      this.app.write(data);
    });
  }

  get report() {
    return (this.app.stream as ClientStream).handshake();
  }

  /** The engine's application does something, between two turns. */
  act(action: (application: Application) => void): Heard[] {
    this.rig.engine.advance(this.rig.now);
    action(this.app);
    return this.wait(0);
  }

  write(data: Bytes): Heard[] {
    return this.act((application) => application.write(data));
  }

  end(data: Bytes = ""): Heard[] {
    return this.act((application) => application.end(data));
  }

  wait(milliseconds: number): Heard[] {
    this.rig.wait(milliseconds);
    return this.take();
  }

  /** Waits until the engine sends something, for at most ten minutes. */
  next(): Heard[] {
    this.rig.wait(600_000, () => this.inbox.length > 0);
    return this.take();
  }

  /** Acknowledges each flight after a round trip, until the engine falls silent. Returns the flights. */
  drain(first: Heard[], roundTrip = 100): Heard[][] {
    const flights: Heard[][] = [];
    for (let flight = first; flight.some((each) => sequenceLength(each) > 0); ) {
      flights.push(flight);
      flight = this.acknowledgeEach(flight, roundTrip);
    }
    return flights;
  }

  /** One ACK for each segment, a round trip later. Returns the next flight. */
  acknowledgeEach(flight: Heard[], roundTrip = 100): Heard[] {
    return [
      ...this.wait(roundTrip),
      ...flight.flatMap((each) => this.send("A", { ack: each.seq + sequenceLength(each), ...this.echoing(each) })),
    ];
  }

  /** Echoes that segment's timestamp, rather than the latest. */
  echoing({ timestamps }: Heard): Send {
    return timestamps ? { timestamps: { echo: timestamps.value } } : {};
  }

  /** A router on the path complains about a segment. */
  icmp(error: IcmpSpec["error"], about: { packet: Buffer }, fields: Partial<IcmpSpec> = {}): Heard[] {
    const src = this.address.includes(":") ? "2001:db8::fe" : "198.18.0.254";
    const frame = icmpFrame({ src, dst: this.engineAddress, error, quote: about.packet, ...fields });
    this.rig.inject(withVerdict({ kind: "icmp" }, frame));
    return this.take();
  }
}
