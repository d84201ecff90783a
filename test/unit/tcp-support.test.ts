import { describe, expect, test } from "vitest";
import { Clock, LONGEST_DELAY_MS, NEVER, sooner } from "../../agent/tcp/support/clock.js";
import { KeyedHash } from "../../agent/tcp/support/keyed-hash.js";
import { Secrets } from "../../agent/tcp/support/secrets.js";
import { Timer, TimerWheel } from "../../agent/tcp/support/timer-wheel.js";
import { endpointsOf } from "../../agent/wire/endpoints.js";
import { mappedAddress, Random } from "../kit/index.js";

const between = (remote, local) => endpointsOf(mappedAddress(remote), 40_000, mappedAddress(local), 80);

describe("the keyed hash", () => {
  /** HalfSipHash-1-3 as it is specified: one round for each word and for the length, then three. */
  function halfSipHash(key0, key1, words) {
    const v = Uint32Array.of(key0, key1, key0 ^ 0x6c796765, key1 ^ 0x74656462);
    const rotate = (at, bits) => v.set([(v[at] << bits) | (v[at] >>> (32 - bits))], at);
    const mix = (sum, other, bits) => {
      v[sum] += v[other];
      rotate(other, bits);
      v[other] ^= v[sum];
    };
    const round = () => [mix(0, 1, 5), rotate(0, 16), mix(2, 3, 8), mix(0, 3, 7), mix(2, 1, 13), rotate(2, 16)];
    for (const word of [...words, (4 * words.length) << 24]) {
      v[3] ^= word;
      round();
      v[0] ^= word;
    }
    v[2] ^= 0xff;
    for (const _ of [1, 2, 3]) round();
    return v[1] ^ v[3];
  }

  test("is HalfSipHash-1-3 of two words, or of every word of the endpoints", () => {
    const random = new Random(1);
    const [key0, key1, first, second] = [1, 2, 3, 4].map(() => random.uint32() | 0);
    const hash = new KeyedHash(key0, key1);
    const [four, six] = [between("198.18.0.2", "198.18.0.1"), between("2001:db8:1:2:3:4:5:6", "2001:db8:a:b:c:d:e:f")];
    const low = ({ ports, remote3, local3 }) => [first, ports, remote3, local3];
    const high = [six.remote0, six.remote1, six.remote2, six.local0, six.local1, six.local2];
    expect([hash.ofWords(first, second), hash.ofEndpoints(four, first), hash.ofEndpoints(six, first)]).toEqual(
      [[first, second], low(four), [...low(six), ...high]].map((words) => halfSipHash(key0, key1, words)),
    );
  });
});

describe("the secrets", () => {
  test("need a seed of 32 bytes", () => {
    expect(() => new Secrets(new Uint8Array(31))).toThrow("a seed of 32 bytes");
  });

  test("each depend on every byte of their own quarter of the seed, and on no other", () => {
    const ends = between("198.18.0.2", "198.18.0.1");
    const drawn = (flipped) => {
      const secrets = new Secrets(new Random(1).bytes(32).map((byte, at) => (at === flipped ? ~byte : byte)));
      const sequence = secrets.initialSequence(ends, new Clock(0));
      return [secrets.flowHash.ofWords(0, 0), sequence, secrets.timestampOffset(ends), secrets.word()];
    };
    for (let byte = 0; byte < 32; byte++) {
      expect(drawn(byte).flatMap((value, index) => (value === drawn(-1)[index] ? [] : index))).toEqual([byte >> 3]);
    }
  });
});

describe("the clock", () => {
  test("reads one time in ticks, microseconds and seconds", () => {
    expect(new Clock(2999.75)).toMatchObject({ tick: 2999, micros: 2_999_750, seconds: 2 });
  });

  test.each([
    [10, 0, 11],
    [10, 1000, 11],
    [10, 1001, 12],
    [10.25, 750, 11],
    [10.25, 751, 12],
    [2 ** 32 - 1, 1000, 1],
  ])("at %d, %i microseconds have passed by tick %i", (now, micros, tick) => {
    expect(new Clock(now).afterMicros(micros)).toBe(tick);
  });

  test("keeps a delay between a tick and about six days, and off the tick that means never", () => {
    const clock = new Clock(10);
    expect([0, 1.5, 1e15].map((millis) => clock.afterMillis(millis))).toEqual([11, 12, 10 + LONGEST_DELAY_MS]);
    expect(new Clock(2 ** 32 - 5).afterMillis(5)).toBe(1);
  });

  test("has reached a deadline from its tick on, and the sooner of two is never the one that is unset", () => {
    expect([9, 10, 11, NEVER].map((deadline) => new Clock(10).reached(deadline))).toEqual([true, true, false, false]);
    expect([sooner(NEVER, -5), sooner(5, NEVER), sooner(NEVER, 5), sooner(2 ** 31 - 1, -(2 ** 31))]).toEqual([
      -5,
      5,
      5,
      2 ** 31 - 1,
    ]);
  });
});

describe("the timer wheel", () => {
  test("names the first deadline exactly while no timer is stopped, so that the loop does not wake in vain", () => {
    const random = new Random(1);
    const wheel = new TimerWheel(0);
    const deadlines = Array.from({ length: 200 }, () => random.int(1, 2 ** random.int(1, 24)));
    for (const deadline of deadlines) wheel.set(new Timer(), deadline);
    const fired = [];
    for (let tick = wheel.nextDeadline(); tick !== NEVER; tick = wheel.nextDeadline()) {
      fired.push(wheel.takeDue(tick) && tick);
    }
    expect(fired).toEqual(deadlines.sort((one, other) => one - other));
  });

  test("fires a timer at once that is set in the past", () => {
    const [wheel, timer] = [new TimerWheel(0), new Timer()];
    wheel.takeDue(5000);
    wheel.set(timer, 40);
    expect(wheel.takeDue(5000)).toBe(timer);
  });
});
