import {
  FastOpenVerdict,
  VERDICT_ECN,
  VERDICT_HAS_COOKIE,
  VERDICT_SACK,
  Verdict,
  VerdictKind,
} from "../../agent/abi/verdict.js";
import { be16, concat, mappedAddress } from "./bytes.js";

const WIDTHS = {
  windowScale: 1,
  listener: 1,
  hopLimit: 1,
  ownerQueue: 2,
  mss: 2,
  roundTrip: 2,
  sourceBucket: 4,
  initialSequence: 4,
  timestamp: 4,
  interfaceIndex: 4,
  routeMtu: 2,
  routeMss: 2,
};
const FLAGS = { sack: VERDICT_SACK, ecn: VERDICT_ECN, hasCookie: VERDICT_HAS_COOKIE };

const BLANK = Buffer.alloc(Verdict.size);

export interface VerdictFields extends Record<keyof typeof WIDTHS, number>, Record<keyof typeof FLAGS, boolean> {
  kind: (typeof VerdictKind.names)[number];
  fastOpen: (typeof FastOpenVerdict.names)[number];
  cookie: Uint8Array;
}

/** Puts a verdict in front of a frame, as XDP does. A field that is left out is zero. */
export function withVerdict(fields: Partial<VerdictFields>, frame: Uint8Array): Buffer {
  const prefixed = concat(BLANK, frame);
  prefixed[Verdict.at.kind] = VerdictKind.code[fields.kind ?? "segment"];
  prefixed[Verdict.at.fastOpen] = FastOpenVerdict.code[fields.fastOpen ?? "none"];
  for (const name in FLAGS) if (fields[name]) prefixed[Verdict.at.flags] |= FLAGS[name];
  for (const name in WIDTHS) if (fields[name]) prefixed.writeUIntLE(fields[name], Verdict.at[name], WIDTHS[name]);
  if (fields.cookie) prefixed.set(fields.cookie, Verdict.at.cookie);
  return prefixed;
}

export function splitVerdict(input: Uint8Array): { verdict: VerdictFields; frame: Buffer } {
  const prefixed = Buffer.from(input);
  const verdict = {
    kind: VerdictKind.names[prefixed[Verdict.at.kind]],
    fastOpen: FastOpenVerdict.names[prefixed[Verdict.at.fastOpen]],
    cookie: prefixed.subarray(Verdict.at.cookie, Verdict.at.cookie + 16),
  } as VerdictFields;
  for (const name in FLAGS) verdict[name] = (prefixed[Verdict.at.flags] & FLAGS[name]) !== 0;
  for (const name in WIDTHS) verdict[name] = prefixed.readUIntLE(Verdict.at[name], WIDTHS[name]);
  return { verdict, frame: prefixed.subarray(Verdict.size) };
}

/** The FlowKey of a segment that arrives from `src`. */
export function flowKey({
  src,
  dst,
  sport,
  dport,
}: {
  src: string;
  dst: string;
  sport: number;
  dport: number;
}): Buffer {
  return concat(mappedAddress(src), mappedAddress(dst), be16(sport), be16(dport));
}
