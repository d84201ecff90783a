import { copyBytes, type Memory } from "./memory.js";
import { ABSENT, FAST_OPEN_EXPERIMENT, MIN_EXTEND_WORDS, OptionKind, type Options, PREFIX_WORDS } from "./options.js";

// The order and the padding are those of RFC 6013 appendix A, which also suit every other segment.

const TWO_NOPS = 0x0101;
const SACK_PERMITTED = 0x0402;
export const EXTENDED_OPTION_BYTES = 4;

/** The bytes between the fixed header and the data, with any header extension. */
export function optionsLength(options: Options): number {
  const extended = options.timestampWords !== 0;
  let length = 0;
  if (extended) length += EXTENDED_OPTION_BYTES + 8 * options.timestampWords;
  if (extended ? options.cookieLength !== ABSENT : options.hasTimestamps) length += extended ? 2 : 12;
  else if (options.sackPermitted) length += 4;
  if (options.cookieLength !== ABSENT) length += 2 + options.cookieLength;
  if (options.mss !== ABSENT) length += 4;
  if (options.userTimeout !== ABSENT) length += 4;
  if (options.sackCount !== 0) length += 4 + 8 * options.sackCount;
  if (options.windowScale !== ABSENT) length += 3;
  if (options.fastOpenLength !== ABSENT) length += (options.fastOpenExperimental ? 4 : 2) + options.fastOpenLength;
  length = (length + 3) & ~3;
  return extended ? Math.max(length, EXTENDED_OPTION_BYTES + 4 * MIN_EXTEND_WORDS) : length;
}

/** `length` is what `optionsLength` gave. */
export function writeOptions(options: Options, memory: Memory, start: number, length: number): void {
  const { bytes, view } = memory;
  let at =
    options.timestampWords === 0
      ? writeStandardStart(options, memory, start)
      : writeExtendedStart(options, memory, start, length);
  if (options.sackCount !== 0) at = writeSack(options, view, at);
  if (options.windowScale !== ABSENT) {
    at = writeHead(view, at, OptionKind.windowScale, 1);
    bytes[at++] = options.windowScale;
  }
  if (options.fastOpenLength !== ABSENT) at = writeFastOpen(options, memory, at);
  while (at < start + length) bytes[at++] = OptionKind.end;
}

function writeStandardStart(options: Options, memory: Memory, start: number): number {
  const { view } = memory;
  let at = writeSackPermitted(options, view, writeLimits(options, view, start), options.hasTimestamps);
  if (options.hasTimestamps) {
    at = writeHead(view, at, OptionKind.timestamps, 8);
    view.setInt32(at, options.timestamp);
    view.setInt32(at + 4, options.timestampEcho);
    at += 8;
  }
  return options.cookieLength === ABSENT ? at : writeCookie(options, memory, at);
}

function writeExtendedStart(options: Options, memory: Memory, start: number, length: number): number {
  const { bytes, view } = memory;
  const words = options.timestampWords;
  let at = writeHead(view, start, OptionKind.experiment, 2);
  bytes[at++] = (length - EXTENDED_OPTION_BYTES) / 4;
  bytes[at++] = words;
  at = writeWideTimestamp(view, at, words, options.timestampPrefix, options.timestamp);
  at = writeWideTimestamp(view, at, words, options.echoPrefix, options.timestampEcho);
  at = writeSackPermitted(options, view, at, options.cookieLength !== ABSENT);
  if (options.cookieLength !== ABSENT) at = writeCookie(options, memory, at);
  return writeLimits(options, view, at);
}

function writeHead(view: DataView, at: number, kind: number, size: number): number {
  view.setUint16(at, (kind << 8) | (size + 2));
  return at + 2;
}

function writeLimits(options: Options, view: DataView, start: number): number {
  let at = start;
  if (options.mss !== ABSENT) {
    view.setUint16(writeHead(view, at, OptionKind.mss, 2), options.mss);
    at += 4;
  }
  if (options.userTimeout !== ABSENT) {
    view.setUint16(writeHead(view, at, OptionKind.userTimeout, 2), options.userTimeout);
    at += 4;
  }
  return at;
}

/** SACK-permitted takes the place of the two NOPs that would align the option after it. */
function writeSackPermitted(options: Options, view: DataView, at: number, alignsNext: boolean): number {
  if (alignsNext) {
    view.setUint16(at, options.sackPermitted ? SACK_PERMITTED : TWO_NOPS);
    return at + 2;
  }
  if (!options.sackPermitted) return at;
  view.setInt32(at, (TWO_NOPS << 16) | SACK_PERMITTED);
  return at + 4;
}

function writeWideTimestamp(view: DataView, at: number, words: number, prefix: Int32Array, lowest: number): number {
  for (let word = 0; word < words - 1; word++) view.setInt32(at + 4 * word, prefix[PREFIX_WORDS - (words - 1) + word]);
  view.setInt32(at + 4 * (words - 1), lowest);
  return at + 4 * words;
}

function writeCookie(options: Options, memory: Memory, start: number): number {
  const at = writeHead(memory.view, start, OptionKind.cookie, options.cookieLength);
  copyBytes(options.cookie, 0, memory.bytes, at, options.cookieLength);
  return at + options.cookieLength;
}

function writeSack(options: Options, view: DataView, start: number): number {
  view.setUint16(start, TWO_NOPS);
  const at = writeHead(view, start + 2, OptionKind.sack, 8 * options.sackCount);
  for (let edge = 0; edge < 2 * options.sackCount; edge++) view.setInt32(at + 4 * edge, options.sackEdges[edge]);
  return at + 8 * options.sackCount;
}

function writeFastOpen(options: Options, memory: Memory, start: number): number {
  const size = options.fastOpenLength;
  let at: number;
  if (options.fastOpenExperimental) {
    at = writeHead(memory.view, start, OptionKind.experiment, size + 2) + 2;
    memory.view.setUint16(at - 2, FAST_OPEN_EXPERIMENT);
  } else {
    at = writeHead(memory.view, start, OptionKind.fastOpen, size);
  }
  copyBytes(options.fastOpenCookie, 0, memory.bytes, at, size);
  return at + size;
}
