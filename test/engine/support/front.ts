import { createHash } from "node:crypto";

import { NO_WINDOW_SCALE, OUR_WINDOW_SCALE, STATELESS_WINDOW } from "../../../agent/abi/verdict.js";
import type { EngineTcpct } from "../../../agent/tcp/host.js";
import {
  flowKey,
  option,
  type Segment,
  type SegmentSpec,
  sequenceLength,
  tcpFrame,
  type VerdictFields,
} from "../../kit/index.js";
import { LISTENER_DEFAULTS, type Machine, OTHER_LISTENER, OTHER_PORT, SOURCES } from "./machine.js";

/** With neither field, the segment is dropped. */
export interface Decision {
  verdict?: Partial<VerdictFields>;
  reply?: Buffer;
}

const digest = (...parts: (string | number)[]): Buffer => createHash("sha256").update(parts.join(" ")).digest();
const nameOf = ({ src, sport, dst, dport }: Segment): string => `${src} ${sport} ${dst} ${dport}`;

export const fastOpenCookie = (client: string, key = "current"): Buffer => digest(key, client).subarray(0, 8);

/**
 * A model of what XDP decides before the engine sees a frame. The engine holds no key, so any cookie function will
 * do; test/bpf checks the real ones. It turns nothing back at a limit, which leaves that to the engine.
 */
export class Front {
  fastOpen = true;
  cookieless = false;
  stateless = false;
  tcpct: EngineTcpct | undefined;
  /** Fix the numbers in a stateless SYN-ACK. */
  initialSequence: number | undefined;
  timestampOffset = 0x1234_0000;
  /** Stands for what a real SYN cookie encodes. */
  private readonly issued = new Map<string, Partial<VerdictFields> & { firstSequence: number; handedOver?: boolean }>();

  constructor(private readonly machine: Machine) {}

  decide(segment: Segment): Decision {
    const decision = this.judge(segment);
    if (decision.verdict)
      decision.verdict.listener = (segment.dport === OTHER_PORT ? OTHER_LISTENER : LISTENER_DEFAULTS).slot;
    return decision;
  }

  private judge(segment: Segment): Decision {
    const published = this.machine.flows.has(flowKey(segment).toString("latin1"));
    const flags = segment.flags.replace(/[PUECN]/g, "");
    if (flags === "S") return this.onSyn(segment, published);
    const mayOpen = flags === "A" || (flags === "FA" && segment.data.length > 0);
    if (mayOpen && this.hasValidPair(segment)) {
      return this.hand({ kind: "tcpctAck", roundTrip: this.roundTrip(segment) });
    }
    if (published) return { verdict: { kind: "segment" } };
    if (segment.checksum === "wrong" || flags.includes("S")) return {};
    const issued = this.issued.get(`${nameOf(segment)} ${segment.ack}`);
    if (flags.includes("R")) return issued?.handedOver ? this.hand({ kind: "follower" }) : {};
    if (segment.cookiePair) return flags.includes("F") ? { reply: this.reset(segment) } : {};
    if (!issued || !flags.includes("A")) return { reply: this.reset(segment) };
    // A later segment of a stateless handshake whose first was lost is neither taken nor reset.
    if (segment.seq !== issued.firstSequence) return issued.handedOver ? this.hand({ kind: "follower" }) : {};
    issued.handedOver = true;
    return this.hand({ kind: "cookieAck", ...issued, roundTrip: this.roundTrip(segment) });
  }

  private hand(verdict: Partial<VerdictFields>): Decision {
    return { verdict };
  }

  private onSyn(syn: Segment, published: boolean): Decision {
    const size = syn.cookie?.length ?? 0;
    if (this.tcpct && syn.timestamps && size >= 8 && size <= 16 && size % 2 === 0) return this.onTcpctSyn(syn);
    const fastOpen = this.judgeFastOpen(syn);
    const hasCookie = fastOpen !== "none" && fastOpen !== "valid" && syn.fastOpen !== undefined;
    if (this.stateless && !published && !fastOpen.startsWith("valid")) return this.answerWithSynCookie(syn, hasCookie);
    const sourceBucket = digest(syn.src).readUInt32BE() % SOURCES;
    const timestamp = this.tcpct ? this.timestamp : 0;
    return this.hand({ kind: "syn", fastOpen, hasCookie, cookie: fastOpenCookie(syn.src), sourceBucket, timestamp });
  }

  private judgeFastOpen({ fastOpen: cookie, src, data }: Segment): VerdictFields["fastOpen"] {
    if (!this.fastOpen) return "none";
    if (cookie?.equals(fastOpenCookie(src))) return "valid";
    if (cookie?.equals(fastOpenCookie(src, "previous"))) return "validOtherKey";
    if (this.cookieless && data.length > 0) return "cookieless";
    if (!cookie || cookie.length % 2 === 1 || cookie.length === 2 || cookie.length > 16) return "none";
    return cookie.length === 0 ? "requested" : "invalid";
  }

  private get timestamp(): number {
    return (Math.floor(this.machine.now) + this.timestampOffset) >>> 0;
  }

  private roundTrip({ timestamps }: Segment): number {
    return timestamps ? Math.min((this.timestamp - timestamps.echo) >>> 0, 0xffff) : 0;
  }

  private sequenceFor(syn: Segment): number {
    return this.initialSequence ?? digest(nameOf(syn), syn.seq).readUInt32BE();
  }

  private answerWithSynCookie(syn: Segment, hasCookie: boolean): Decision {
    if (syn.checksum === "wrong") return {};
    const seq = this.sequenceFor(syn);
    const ecn = syn.flags.includes("EC");
    this.issued.set(`${nameOf(syn)} ${(seq + 1) >>> 0}`, {
      firstSequence: (syn.seq + 1) >>> 0,
      mss: syn.mss ?? (syn.family === 4 ? 536 : 1220),
      windowScale: syn.windowScale === undefined ? NO_WINDOW_SCALE : Math.min(syn.windowScale, 14),
      sack: syn.sackPermitted,
      ecn,
    });
    return { reply: this.synAck(syn, ecn ? "SAE" : "SA", hasCookie ? option.fastOpen(fastOpenCookie(syn.src)) : []) };
  }

  private onTcpctSyn(syn: Segment): Decision {
    if (syn.checksum === "wrong") return {};
    const [initialSequence, timestamp] = [this.sequenceFor(syn), this.timestamp];
    const cookie = responderCookie(syn, syn.cookie, syn.seq + 1, initialSequence + 1, timestamp);
    if (syn.data.length > 0 && this.tcpct.synAckDataLimit > 0) {
      return this.hand({ kind: "tcpctSyn", initialSequence, timestamp, cookie });
    }
    return { reply: this.synAck(syn, "SA", option.cookie(cookie)) };
  }

  private hasValidPair(segment: Segment): boolean {
    const { cookiePair: pair, timestamps, seq, ack } = segment;
    if (!this.tcpct || !pair || !timestamps) return false;
    if (this.roundTrip(segment) === 0xffff) return false;
    return pair.responder.equals(responderCookie(segment, pair.initiator, seq, ack, timestamps.echo));
  }

  private synAck(syn: Segment, flags: string, cookieOption: Uint8Array | []): Buffer {
    const options = [
      option.mss(this.machine.mtu - (syn.family === 4 ? 40 : 60)),
      syn.sackPermitted ? option.sackPermitted() : [],
      syn.timestamps ? option.timestamps(this.timestamp, syn.timestamps.value) : [],
      syn.windowScale === undefined ? [] : option.windowScale(OUR_WINDOW_SCALE),
      cookieOption,
    ];
    return replyTo(syn, { flags, seq: this.sequenceFor(syn), ack: syn.seq + 1, window: STATELESS_WINDOW, options });
  }

  /** RFC 9293 section 3.10.7.1, and RFC 6013 section 7. */
  private reset(segment: Segment): Buffer {
    const { cookiePair: pair, extension: theirs } = segment;
    const extension = pair &&
      theirs && {
        bits: theirs.bits as 32,
        value: theirs.echo,
        echo: theirs.value,
        options: [option.cookiePair(pair.initiator, pair.responder)],
      };
    if (segment.flags.includes("A")) return replyTo(segment, { flags: "R", seq: segment.ack, window: 0, extension });
    return replyTo(segment, { flags: "RA", ack: segment.seq + sequenceLength(segment), window: 0 });
  }
}

function responderCookie(segment: Segment, initiator: Buffer, seq: number, ack: number, timestamp: number): Buffer {
  const name = nameOf(segment);
  return digest(name, initiator.toString("hex"), seq >>> 0, ack >>> 0, timestamp).subarray(0, initiator.length);
}

function replyTo(to: Segment, fields: Partial<SegmentSpec> & { flags: string }): Buffer {
  const { src: dst, dst: src, sport: dport, dport: sport, srcMac: dstMac, dstMac: srcMac, vlans } = to;
  return tcpFrame({ src, dst, sport, dport, srcMac, dstMac, vlans, ...fields });
}
