import type { EngineTcpct } from "../../../agent/tcp/host.js";
import type { TcpctRequest } from "../../../agent/tcp/stream/stream.js";
import { type Bytes, hex, option, type Segment, type SegmentSpec } from "../../kit/index.js";
import { type Heard, Peer, type Send } from "./peer.js";

export const TCPCT: EngineTcpct = { inAlways: false, timestampBits: 32, synAckDataLimit: 0, maxTransactions: 64 };
export const TCPCT_REQUEST: TcpctRequest = { cookieBytes: 16, timestampBits: 32, synDataLimit: 0 };

export interface TcpctSend extends Send {
  /** By default the Cookie-Pair goes with FIN and RST. Other bytes take its place. */
  pair?: boolean | Bytes;
}

/** A peer that speaks RFC 6013, in whichever role the engine does not have. */
export class TcpctPeer extends Peer {
  cookie: Buffer = hex("c0c1c2c3c4c5c6c7c8c9cacbcccd");
  bits: 32 | 64 | 128 = 32;
  /** What stands above the low 32 bits of its own timestamps, and of the engine's. */
  prefix = 0n;
  enginePrefix = 0n;

  override hear(segment: Segment, from: Heard["from"]): void {
    super.hear(segment, from);
    if (!segment.extension || segment.flags.includes("R")) return;
    this.bits = segment.extension.bits as 32;
    this.enginePrefix = segment.extension.value >> 32n;
    this.prefix = segment.extension.echo >> 32n;
  }

  get pair(): { initiator: Buffer; responder: Buffer } {
    const { cookie = this.cookie, flags = "SA" } = this.engineSyn ?? {};
    return flags.includes("A")
      ? { initiator: this.cookie, responder: cookie }
      : { initiator: cookie, responder: this.cookie };
  }

  get forgedPair(): Buffer {
    const { initiator, responder } = this.pair;
    return option.cookiePair(
      initiator,
      responder.map((byte, index) => (index === responder.length - 1 ? ~byte : byte)),
    );
  }

  protected override optionsFor(flags: string, fields: TcpctSend): Partial<SegmentSpec> {
    if (flags.includes("S")) return super.optionsFor(flags, { options: [option.cookie(this.cookie)], ...fields });
    const { pair = /[FR]/.test(flags) } = fields;
    const stamps = this.timestampsFor(flags, fields);
    if (!stamps || (!pair && this.bits === 32 && !fields.extension)) return super.optionsFor(flags, fields);
    const pairOption = pair === true ? option.cookiePair(this.pair.initiator, this.pair.responder) : pair || [];
    const extension = {
      bits: this.bits,
      value: (this.prefix << 32n) | BigInt(stamps.value >>> 0),
      echo: (this.enginePrefix << 32n) | BigInt(stamps.echo >>> 0),
      options: [pairOption, ...(fields.options ?? []), this.sackOption(fields)],
      ...fields.extension,
    };
    return { options: [], extension };
  }

  /** As Initiator: the ACK(SYN), with the SYN's options again (section 4.3). */
  ackSyn(fields: TcpctSend = {}, flags = "A"): Heard[] {
    const timestamps = { echo: this.engineSyn.timestamps.value };
    return this.send(flags, {
      seq: 1,
      ack: 1,
      pair: true,
      timestamps,
      options: this.synOptions(),
      ...this.resent(fields),
    });
  }

  private resent(fields: TcpctSend): TcpctSend {
    this.sent = 1;
    return fields;
  }

  override open(roundTrip = 100): this {
    this.syn();
    this.wait(roundTrip);
    this.ackSyn();
    return this;
  }

  /** As Responder: the SYN-ACK, with a cookie of the Initiator's size, for the SYN alone (section 4.2). */
  synAck(fields: Send = {}, flags = "SA"): Heard[] {
    this.cookie = Buffer.alloc(this.engineSyn.cookie.length, 0xd7);
    return this.send(flags, { ack: 1, ...fields });
  }

  /** As Responder: the whole exchange. */
  answer(request: Partial<TcpctRequest> = {}): this {
    this.dial({ tcpct: { ...TCPCT_REQUEST, ...request } });
    this.wait(100);
    this.synAck();
    this.wait(100);
    this.send("A", { pair: true, options: this.synOptions() } as TcpctSend);
    return this;
  }
}
