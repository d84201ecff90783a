import { AnnexedSyn, HeldAck, MAX_ANNEXED_SYNS, MAX_HELD_ACKS } from "../abi/protection.js";
import { FlowKey, NO_WINDOW_SCALE } from "../abi/verdict.js";
import { now } from "../base/clock.js";
import type { BpfMap } from "../linux/libbpf-map.js";
import type { Front } from "./front.js";
import { readFlow, type SeenFlow } from "./kernel-view.js";

const MACS_BYTES = 12;

/** A stateless handshake whose last ACK may have been lost. The numbers are that ACK's. */
export interface HeldHandshake {
  readonly flow: SeenFlow;
  readonly sequence: number;
  readonly acknowledgment: number;
  readonly timestamps: { readonly value: number; readonly echo: number } | undefined;
  /** The way that its SYN-ACK takes, as in HeldAck. */
  readonly outlet: number;
  readonly macs: Uint8Array;
  readonly repeats: number;
  countRepeat(): void;
  release(): void;
}

/** What a SYN-ACK said, for a client that may not have got it. */
export interface Offer {
  readonly ageMs: number;
  readonly mss: number;
  readonly window: number;
  readonly windowScale: number | undefined;
  readonly sack: boolean;
  readonly ecn: boolean;
  readonly hopLimit: number;
  readonly tos: number;
}

/** Each value begins with a HeldAck. */
function* entriesOf(map: BpfMap, valueBytes: number, most: number): Generator<[HeldHandshake, Buffer]> {
  const { at } = HeldAck;
  for (const key of map.keys(FlowKey.size, valueBytes, most)) {
    const value = Buffer.alloc(valueBytes);
    if (!map.get(key, value)) continue;
    const timestamps = { value: value.readInt32LE(at.timestamp), echo: value.readInt32LE(at.timestampEcho) };
    const repeats = value.readUInt16LE(at.repeats);
    const held = {
      flow: readFlow(key, 0, value.readUInt32LE(at.interfaceIndex)),
      sequence: value.readInt32LE(at.sequence),
      acknowledgment: value.readInt32LE(at.acknowledgment),
      timestamps: value.readUInt16LE(at.hasTimestamps) ? timestamps : undefined,
      outlet: value.readUInt32LE(at.outlet),
      macs: value.subarray(at.macs, at.macs + MACS_BYTES),
      repeats,
      countRepeat: (): void => {
        value.writeUInt16LE(repeats + 1, at.repeats);
        map.set(key, value);
      },
      release: (): void => void map.delete(key),
    };
    yield [held, value];
  }
}

/** Those whose ACK reached XDP, and was their client's last segment. */
export function* heldAcks(front: Front): Generator<HeldHandshake> {
  for (const [held] of entriesOf(front.map("held_acks"), HeldAck.size, MAX_HELD_ACKS)) yield held;
}

/** Those that Linux would have kept in its SYN queue, and whose ACK has not come. */
export function* annexedSyns(front: Front): Generator<[HeldHandshake, Offer]> {
  const { at } = AnnexedSyn;
  for (const [held, value] of entriesOf(front.map("annexed_syns"), AnnexedSyn.size, MAX_ANNEXED_SYNS)) {
    const offer = {
      ageMs: (now() - value.readUInt32LE(at.since)) | 0,
      mss: value.readUInt16LE(at.mss),
      window: value.readUInt16LE(at.window),
      windowScale: value[at.windowScale] === NO_WINDOW_SCALE ? undefined : value[at.windowScale],
      sack: value[at.sack] !== 0,
      ecn: value[at.ecn] !== 0,
      hopLimit: value[at.hopLimit],
      tos: value[at.tos],
    };
    yield [held, offer];
  }
}
