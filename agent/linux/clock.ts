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

const CLOCK_MONOTONIC_COARSE = 6;
const clockResolution: (clock: number, timespec: BigInt64Array) => number = libc.func("int clock_getres(int, void *)");

/** CONFIG_HZ. The coarse clock steps once a tick. */
export function ticksPerSecond(): number {
  const timespec = new BigInt64Array(2);
  check("clock_getres", clockResolution(CLOCK_MONOTONIC_COARSE, timespec));
  return Math.round(1e9 / Number(timespec[1]));
}

const CLOCK_THREAD_CPUTIME_ID = 3;
const clockTime: (clock: number, timespec: BigInt64Array) => number = libc.func("int clock_gettime(int, void *)");

/** The CPU time that this thread has used. */
export function threadCpuMs(): number {
  const timespec = new BigInt64Array(2);
  check("clock_gettime", clockTime(CLOCK_THREAD_CPUTIME_ID, timespec));
  return Number(timespec[0]) * 1000 + Number(timespec[1]) / 1e6;
}
