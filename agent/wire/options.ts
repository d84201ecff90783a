export const OptionKind = {
  end: 0,
  nop: 1,
  mss: 2,
  windowScale: 3,
  sackPermitted: 4,
  sack: 5,
  timestamps: 8,
  md5: 19,
  userTimeout: 28,
  authentication: 29,
  fastOpen: 34,
  /** RFC 6013's Cookie, Cookie-Pair and Cookie-less. */
  cookie: 253,
  /** RFC 6013's Timestamps extended option, or Fast Open under its experiment identifier (RFC 6994). */
  experiment: 254,
} as const;

export const FAST_OPEN_EXPERIMENT = 0xf989;
export const ABSENT = -1;
export const MAX_OPTION_BYTES = 40;
export const TIMESTAMPS_BYTES = 12;
export const MAX_SACK_BLOCKS = 4;
export const MAX_COOKIE_BYTES = 16;
/** The words of a 128-bit timestamp above its lowest. */
export const PREFIX_WORDS = 3;
/** RFC 6013 section 3.4. */
export const MIN_EXTEND_WORDS = 9;

/** The options of one segment, read or to be written. One instance serves every segment in turn. */
export class Options {
  mss: number = ABSENT;
  windowScale: number = ABSENT;
  /** The 16-bit field of RFC 5482. */
  userTimeout: number = ABSENT;
  sackPermitted = false;
  sackCount = 0;
  /** The start and end of each block. */
  readonly sackEdges: Int32Array = new Int32Array(2 * MAX_SACK_BLOCKS);

  hasTimestamps = false;
  /** The lowest 32 bits of each timestamp. */
  timestamp = 0;
  timestampEcho = 0;

  /** 0 is a cookie request. */
  fastOpenLength: number = ABSENT;
  fastOpenExperimental = false;
  readonly fastOpenCookie: Uint8Array = new Uint8Array(MAX_COOKIE_BYTES);

  /** TCPCT: the bytes of a SYN's Cookie or of another segment's Cookie-Pair; 0 is Cookie-less. */
  cookieLength: number = ABSENT;
  readonly cookie: Uint8Array = new Uint8Array(2 * MAX_COOKIE_BYTES);
  /** The Size of the Timestamps extended option: 1, 2 or 4 words. 0 where the header is not extended. */
  timestampWords = 0;
  /** The higher words of wide timestamps, most significant first; a 64-bit one uses only the last. */
  readonly timestampPrefix: Int32Array = new Int32Array(PREFIX_WORDS);
  readonly echoPrefix: Int32Array = new Int32Array(PREFIX_WORDS);

  /** Only read: the Extend field. */
  extendWords: number = ABSENT;
  /** Only read: options that RFC 6013 allows once, or not together, were repeated or combined. */
  conflicting = false;
  /** Only read: an MD5 signature or TCP-AO option was there. */
  signed = false;

  clear(): void {
    this.mss = this.windowScale = this.userTimeout = ABSENT;
    this.fastOpenLength = this.cookieLength = this.extendWords = ABSENT;
    this.sackCount = this.timestampWords = 0;
    this.sackPermitted = this.hasTimestamps = this.conflicting = this.signed = false;
  }

  setTimestamps(value: number, echo: number): void {
    this.hasTimestamps = true;
    this.timestamp = value;
    this.timestampEcho = echo;
  }

  setFastOpen(cookie: Uint8Array, experimental: boolean): void {
    this.fastOpenLength = cookie.length;
    this.fastOpenExperimental = experimental;
    this.fastOpenCookie.set(cookie);
  }

  setCookie(cookie: Uint8Array): void {
    this.cookieLength = cookie.length;
    this.cookie.set(cookie);
  }

  addSackBlock(start: number, end: number): void {
    this.sackEdges[2 * this.sackCount] = start;
    this.sackEdges[2 * this.sackCount + 1] = end;
    this.sackCount++;
  }
}
