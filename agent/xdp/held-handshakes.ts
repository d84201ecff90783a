import { AnnexedSyn, HeldAck, MAX_ANNEXED_SYNS, MAX_HELD_ACKS } from "../abi/protection.js";
import { FlowKey, NO_WINDOW_SCALE } from "../abi/verdict.js";
import { now } from "../base/clock.js";
import type { BpfMap } from "../linux/libbpf-map.js";
import type { Front } from "./front.js";
import { type LastAck, readFlow, readLastAck, type SeenFlow } from "./kernel-view.js";

/** A stateless handshake whose last ACK may have been lost. */
export interface HeldHandshake extends LastAck {
  readonly flow: SeenFlow;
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
    const repeats = value.readUInt16LE(at.repeats);
    const held = {
      flow: readFlow(key, 0, value.readUInt32LE(at.interfaceIndex)),
      ...readLastAck(value),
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
