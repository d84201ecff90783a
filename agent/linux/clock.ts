import { check, libc } from "./libc.js";

const TIMEX_BYTES = 208;
const TIMEX_MAX_ERROR = 24;
const TIME_ERROR = 5;

const adjtimex: (timex: Buffer) => number = libc.func("int adjtimex(void *)");

/** What the time daemon last told the kernel. With no mode bit set, the call only reads. */
export function clockDiscipline(): { synchronised: boolean; maxErrorMs: number } {
  const timex = Buffer.alloc(TIMEX_BYTES);
  const state = check("adjtimex", adjtimex(timex));
  return { synchronised: state !== TIME_ERROR, maxErrorMs: Number(timex.readBigInt64LE(TIMEX_MAX_ERROR)) / 1000 };
}
