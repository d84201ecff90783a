import { defines } from "./layout.js";

/** The MSS values that a SYN cookie can record. A client's is rounded down to one of them, or up to the first. */
export const SYN_COOKIE_MSS: readonly number[] = [536, 1220, 1300, 1360, 1400, 1440, 1460, 8940];
export const SYN_COOKIE_MAC_BITS = 23;
/** A SYN cookie is valid in the tick that issued it and the next: for 33 to 66 seconds. */
export const SYN_COOKIE_TICK_SHIFT = 15;
/** An odd multiplier and its inverse modulo 2^32. They keep ACK numbers near a valid cookie from looking valid. */
export const SYN_COOKIE_SCRAMBLE = 0x9e3779b1;
export const SYN_COOKIE_UNSCRAMBLE = 0x0e8b2f51;

export const cookieConstants = defines({
  SYN_COOKIE_MSS: SYN_COOKIE_MSS.join(", "),
  SYN_COOKIE_MAC_BITS,
  SYN_COOKIE_TICK_SHIFT,
  SYN_COOKIE_SCRAMBLE,
  SYN_COOKIE_UNSCRAMBLE,
});
