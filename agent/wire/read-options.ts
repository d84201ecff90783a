import { copyBytes, type Memory } from "./memory.js";
import {
  ABSENT,
  FAST_OPEN_EXPERIMENT,
  MAX_COOKIE_BYTES,
  MAX_SACK_BLOCKS,
  MIN_EXTEND_WORDS,
  OptionKind,
  type Options,
  PREFIX_WORDS,
} from "./options.js";
import { type Segment, SYN } from "./segment.js";

/** Two NOPs and the head of a Timestamps option, as nearly every segment starts (RFC 7323 appendix A). */
const ALIGNED_TIMESTAMPS = 0x0101080a;

/** Adds what it finds to the segment's options. As in Linux, an impossible length ends the list, not the segment. */
export function readOptions(segment: Segment, start: number, end: number): void {
  const { bytes, view } = segment.memory;
  let at = start;
  if (end - at >= 12 && view.getInt32(at) === ALIGNED_TIMESTAMPS) {
    readTimestamps(segment.options, view, at + 4);
    at += 12;
  }
  while (at < end && bytes[at] !== OptionKind.end) {
    if (bytes[at] === OptionKind.nop) {
      at++;
      continue;
    }
    const length = at + 1 < end ? bytes[at + 1] : 0;
    if (length < 2 || at + length > end) return;
    readOption(segment, bytes[at], at + 2, length - 2);
    at += length;
  }
}

function readOption(segment: Segment, kind: number, at: number, size: number): void {
  const { options, memory } = segment;
  switch (kind) {
    case OptionKind.mss:
      if (size === 2) options.mss = memory.view.getUint16(at);
      break;
    case OptionKind.windowScale:
      if (size === 1) options.windowScale = memory.bytes[at];
      break;
    case OptionKind.sackPermitted:
      if (size === 0) options.sackPermitted = true;
      break;
    case OptionKind.sack:
      if (size % 8 === 0) readSack(options, memory.view, at, size / 8);
      break;
    case OptionKind.timestamps:
      if (size === 8) readTimestamps(options, memory.view, at);
      break;
    case OptionKind.userTimeout:
      if (size === 2) options.userTimeout = memory.view.getUint16(at);
      break;
    case OptionKind.md5:
    case OptionKind.authentication:
      options.signed = true;
      break;
    case OptionKind.fastOpen:
      if (segment.has(SYN)) readFastOpen(options, memory, at, size, false);
      break;
    case OptionKind.cookie:
      readCookie(segment, at, size);
      break;
    case OptionKind.experiment:
      readExperiment(segment, at, size);
      break;
  }
}

function readSack(options: Options, view: DataView, at: number, blocks: number): void {
  options.sackCount = 0;
  for (let block = 0; block < Math.min(blocks, MAX_SACK_BLOCKS); block++) {
    options.addSackBlock(view.getInt32(at + 8 * block), view.getInt32(at + 8 * block + 4));
  }
}

function readTimestamps(options: Options, view: DataView, at: number): void {
  if (options.hasTimestamps || options.extendWords !== ABSENT) options.conflicting = true;
  options.setTimestamps(view.getInt32(at), view.getInt32(at + 4));
}

/** RFC 7413 section 4.1.1: any other length makes the option count as absent. */
function readFastOpen(options: Options, memory: Memory, at: number, size: number, experimental: boolean): void {
  if (size !== 0 && (size < 4 || size > MAX_COOKIE_BYTES || size % 2 !== 0)) return;
  options.fastOpenLength = size;
  options.fastOpenExperimental = experimental;
  copyBytes(memory.bytes, at, options.fastOpenCookie, 0, size);
}

/** RFC 6013 sections 3.1 to 3.3. Sixteen bytes are a Cookie in a SYN and a Cookie-Pair elsewhere. */
function readCookie(segment: Segment, at: number, size: number): void {
  const { options } = segment;
  const each = segment.has(SYN) ? size : size / 2;
  if (size !== 0 && (each < 8 || each > MAX_COOKIE_BYTES || each % 2 !== 0)) return;
  if (options.cookieLength !== ABSENT) options.conflicting = true;
  options.cookieLength = size;
  copyBytes(segment.memory.bytes, at, options.cookie, 0, size);
}

function readExperiment(segment: Segment, at: number, size: number): void {
  const { options, memory } = segment;
  if (size < 2) return;
  if (segment.has(SYN)) {
    if (memory.view.getUint16(at) === FAST_OPEN_EXPERIMENT) readFastOpen(options, memory, at + 2, size - 2, true);
  } else if (size === 2) {
    if (options.hasTimestamps || options.extendWords !== ABSENT) options.conflicting = true;
    options.extendWords = memory.bytes[at];
    options.timestampWords = memory.bytes[at + 1] & 7;
  }
}

/**
 * Moves a header extension (RFC 6013 section 3.4) from the segment's payload into its options. Other experiments share
 * the option's kind, so this is only for a segment known to be TCPCT's. False means that it must be discarded.
 */
export function readExtension(segment: Segment): boolean {
  const { options, payload } = segment;
  const { extendWords, timestampWords: words } = options;
  if (extendWords === ABSENT) return !options.conflicting;
  if (extendWords < MIN_EXTEND_WORDS || 4 * extendWords > segment.length) return false;
  if (words !== 1 && words !== 2 && words !== 4) return false;
  const { view } = segment.memory;
  const echo = payload + 4 * words;
  options.setTimestamps(view.getInt32(echo - 4), view.getInt32(echo + 4 * words - 4));
  for (let word = 0; word < words - 1; word++) {
    const index = PREFIX_WORDS - (words - 1) + word;
    options.timestampPrefix[index] = view.getInt32(payload + 4 * word);
    options.echoPrefix[index] = view.getInt32(echo + 4 * word);
  }
  readOptions(segment, echo + 4 * words, payload + 4 * extendWords);
  segment.payload += 4 * extendWords;
  segment.length -= 4 * extendWords;
  options.extendWords = ABSENT;
  return !options.conflicting;
}
