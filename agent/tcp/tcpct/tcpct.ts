import { sameBytes } from "../../wire/memory.js";
import { MAX_SACK_BLOCKS, MIN_EXTEND_WORDS, type Options, TIMESTAMPS_BYTES } from "../../wire/options.js";
import { EXTENDED_OPTION_BYTES } from "../../wire/write-options.js";
import { WideTimestamp } from "./wide-timestamp.js";

/** MSS, User Timeout, window scale, and the heads of the Cookie-Pair and of SACK, each with its padding. */
const OPENING_OPTION_BYTES = 20;
const MSS_OF_ANY_PATH = 536;

/** One stateless SYN-ACK, as the Initiator must return it. */
export interface Offer {
  readonly pair: Uint8Array;
  readonly sequence: number;
  readonly timestamp: number;
}

/** The state that RFC 6013 adds to a connection. */
export class Tcpct {
  /** The size of the timestamps in words. It starts as the most that we take, and can only shrink. */
  words: number;
  /** The Responder has not yet seen which size the Initiator wants. */
  sizeUnknown: boolean;
  readonly ownTimestamp: WideTimestamp = new WideTimestamp();
  readonly peerTimestamp: WideTimestamp = new WideTimestamp();
  /** False for an Initiator until the Responder shows that it holds the connection. */
  confirmed = true;
  /** The Responder is to answer SYN options with its own (section 2.5). */
  owesOptions = false;
  /** Segments that start here carry our SYN options. It is where our data starts, until the Initiator updates its own. */
  optionsAt = 0;
  /** SYN-ACKs that a later one replaced. The Responder may have acted on any of them. */
  earlierOffers: Offer[] = [];
  /** What the Responder's SYN-ACK carried, and its service has yet to write again. */
  partialAnswer: Uint8Array | undefined = undefined;

  constructor(
    readonly initiator: boolean,
    /** The Initiator-Cookie, then the Responder-Cookie; empty after a Cookie-less exchange. */
    public pair: Uint8Array,
    timestampBits: number,
  ) {
    this.words = timestampBits / 32;
    this.sizeUnknown = !initiator;
  }

  get guarded(): boolean {
    return this.pair.length > 0;
  }

  get initiatorCookie(): Uint8Array {
    return this.pair.subarray(0, this.pair.length / 2);
  }

  get responderCookie(): Uint8Array {
    return this.pair.subarray(this.pair.length / 2);
  }

  get usualOptionBytes(): number {
    return this.wide ? EXTENDED_OPTION_BYTES + 4 * MIN_EXTEND_WORDS : TIMESTAMPS_BYTES;
  }

  /** With the pair, the SYN's options and every SACK block. */
  get mostOptionBytes(): number {
    return EXTENDED_OPTION_BYTES + 8 * this.words + this.pair.length + OPENING_OPTION_BYTES + 8 * MAX_SACK_BLOCKS;
  }

  private get wide(): boolean {
    return this.words > 1 && !this.sizeUnknown;
  }

  /** The options hold a Cookie-Pair, and it is not ours. */
  contradicts(options: Options): boolean {
    return options.cookieLength > 0 && !carriesPair(options, this.pair);
  }

  /** Extends a header that has its timestamps, where it needs that: section 8.2 forbids it otherwise. */
  extend(options: Options, withPair: boolean): void {
    if (withPair && this.guarded) options.setCookie(this.pair);
    else if (!this.wide) return;
    options.timestampWords = this.wide ? this.words : 1;
    this.ownTimestamp.advanceTo(options.timestamp);
    options.timestampPrefix.set(this.ownTimestamp.prefix);
    options.echoPrefix.set(this.peerTimestamp.prefix);
  }

  /**
   * Until the Responder holds the connection, only the ACK(SYN) can carry a FIN, and only with data (section 6.3).
   * No path MTU must be able to split it: a FIN that arrived first would draw a reset with our pair (section 5.2).
   */
  mayFinish(sequence: number, length: number): boolean {
    if (this.confirmed) return true;
    return sequence === this.optionsAt && length > 0 && length + this.mostOptionBytes <= MSS_OF_ANY_PATH;
  }
}

export function carriesPair(options: Options, pair: Uint8Array): boolean {
  return options.cookieLength === pair.length && sameBytes(options.cookie, pair, pair.length);
}
