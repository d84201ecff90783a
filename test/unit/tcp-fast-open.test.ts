import { describe, expect, test } from "vitest";
import { FastOpenCache } from "../../agent/tcp/fast-open/cookie-cache.js";
import { createReplayMemory, ReplayMemory } from "../../agent/tcp/fast-open/replay-memory.js";
import { isOneSafeRequest } from "../../agent/tcp/fast-open/safe-http.js";
import { Secrets } from "../../agent/tcp/support/secrets.js";
import { endpointsOf } from "../../agent/wire/endpoints.js";
import { mappedAddress, Random } from "../kit/index.js";

describe("the replay memory", () => {
  const ends = endpointsOf(mappedAddress("198.18.0.2"), 40000, mappedAddress("198.18.0.1"), 80);
  const viewOf = (memory, seed = 1) => new ReplayMemory(memory, new Secrets(new Random(seed).bytes(32)));

  test("shows one worker what another saw, for two minutes", () => {
    const shared = createReplayMemory(64);
    const [one, other] = [viewOf(shared, 1), viewOf(shared, 2)];
    expect([one.witness(ends, 7, 0), one.witness(ends, 8, 0)]).toEqual(["new", "new"]);
    expect([other.witness(ends, 7, 120), other.witness(ends, 7, 121)]).toEqual(["replayed", "new"]);
  });

  test("when full, refuses rather than forgets", () => {
    const memory = viewOf(createReplayMemory(40_000));
    const nonces = Array.from({ length: 100_000 }, (_, nonce) => nonce);
    const kept = nonces.filter((nonce) => memory.witness(ends, nonce, 0) === "new");
    expect(kept.length).toBeGreaterThan(39_000);
    expect(kept.length).toBeLessThanOrEqual(40_000);
    expect(kept.filter((nonce) => memory.witness(ends, nonce, 119) !== "replayed")).toEqual([]);
    expect(memory.witness(ends, -1, 121)).toBe("new");
  });

  const HEADER_BYTES = 64;

  test("has a cache line for every eight entries, and at least one", () => {
    const lines = [0, 8, 9, 800].map((entries) => (createReplayMemory(entries).byteLength - HEADER_BYTES) / 64);
    expect(lines).toEqual([1, 1, 2, 100]);
  });

  test("takes its keys from the first engine's seed, and writes nothing else", () => {
    const shared = createReplayMemory(8);
    for (const seed of [1, 2]) viewOf(shared, seed);
    const secrets = new Secrets(new Random(1).bytes(32));
    expect([...new Int32Array(shared, 0, 5)]).toEqual([...[1, 2, 3, 4].map(() => secrets.word()), 0]);
  });

  test("holds eight openings in a line, each for its own two minutes", () => {
    const memory = viewOf(createReplayMemory(8));
    const seen = [0, 1, 2, 3, 4, 5, 6, 7, 8].map((nonce) => memory.witness(ends, nonce, nonce));
    expect(seen).toEqual([...Array(8).fill("new"), "full"]);
    expect([0, 1, 8].map((nonce) => memory.knows(ends, nonce, 121))).toEqual([false, true, false]);
    expect([9, 10].map((nonce) => memory.witness(ends, nonce, 121))).toEqual(["new", "full"]);
  });

  test("keeps half of its last tier, and of no other, from openings that would go ahead anyway", () => {
    const noted = (entries, count) => {
      const memory = viewOf(createReplayMemory(entries));
      const nonces = Array.from({ length: count }, (_, nonce) => nonce);
      for (const nonce of nonces) memory.note(ends, nonce, 0);
      return nonces.filter((nonce) => memory.knows(ends, nonce, 0)).length;
    };
    expect([noted(8, 20), noted(16, 100), noted(8192, 20_000)]).toEqual([4, 8, 4096 + 2048]);
  });

  test("says how much of it is live: nothing, or up to the end of a tier of 512 or 4,096 lines", () => {
    const memory = viewOf(createReplayMemory(8 * 8192));
    const lines = (seconds) => (4 * memory.liveWords(seconds) - HEADER_BYTES) / 64;
    const empty = lines(0);
    for (let nonce = 0; nonce < 5000; nonce++) memory.note(ends, nonce, 0);
    const spilt = lines(120);
    memory.note(ends, -1, 121);
    expect([empty, spilt, lines(121), lines(241), lines(242)]).toEqual([0, 4096, 512, 512, 0]);
  });

  test("is not shortened by a worker whose clock is a moment behind", () => {
    const memory = viewOf(createReplayMemory(8));
    memory.witness(ends, 1, 10);
    memory.witness(ends, 2, 9);
    expect(memory.knows(ends, 1, 130)).toBe(true);
  });

  test("lets only one of two workers that race with the same SYN take it", () => {
    const shared = createReplayMemory(8);
    const [slow, quick] = [viewOf(shared), viewOf(shared)];
    const seen = [];
    slow.claim = (...values) => {
      seen.push(quick.witness(ends, 1, 0));
      return quick.claim(...values);
    };
    seen.push(slow.witness(ends, 1, 0));
    expect(seen).toEqual(["new", "replayed"]);
  });

  test("touches memory in step with its load, not its size", () => {
    const shared = createReplayMemory();
    const memory = viewOf(shared);
    for (let nonce = 0; nonce < 100_000; nonce++) memory.witness(ends, nonce, nonce / 100);
    const highestUsed = new Int32Array(shared).findLastIndex((word) => word !== 0) * 4;
    expect(highestUsed).toBeLessThan(shared.byteLength / 16);
  });
});

describe("safe-http", () => {
  test.each([
    ["GET / HTTP/1.1\r\nHost: a\r\n\r\n", true],
    ["HEAD / HTTP/1.0\n\n", true],
    ["OPTIONS * HTTP/1.1\r\nHost: unfinished", true],
    ["POST / HTTP/1.1\r\n\r\n", false],
    ["GETAWAY / HTTP/1.1\r\n\r\n", false],
    ["GET", false],
    ["GET ", true],
    ["GET / HTTP/1.1\r\n\r\nDELETE / HTTP/1.1\r\n\r\n", false],
    ["GET / HTTP/1.1\n\nDELETE / HTTP/1.1\n\n", false],
  ])("%j may go early: %s", (request, safe) => {
    expect(isOneSafeRequest(Buffer.from(`..${request} .`), 2, request.length)).toBe(safe);
  });
});

describe("the client's cache", () => {
  const web = { localAddress: "198.18.0.2", remoteAddress: "198.18.0.1", remotePort: 80 };
  const cookie = Uint8Array.of(1, 2, 3, 4, 5, 6, 7, 8);

  test("shares a cookie between ports, but not a failure, nor either between addresses", () => {
    const cache = new FastOpenCache(() => 0);
    cache.learn(web, cookie, 1400);
    cache.failed(web, "timed_out");
    expect(cache.advise(web).disabled).toBe(true);
    expect(cache.advise({ ...web, remotePort: 443 })).toEqual({ disabled: false, cookie, mss: 1400 });
    expect(cache.advise({ ...web, localAddress: "198.18.0.3" })).toEqual({ disabled: false });
  });

  test("pauses a path twice as long each time, up to an hour, until it works", () => {
    let now = 1e12;
    const cache = new FastOpenCache(() => now);
    const minutesOff = () => {
      const start = now;
      cache.failed(web, "timed_out");
      while (cache.advise(web).disabled) now += 60_000;
      return (now - start) / 60_000;
    };
    expect(Array.from({ length: 8 }, minutesOff)).toEqual([1, 2, 4, 8, 16, 32, 60, 60]);
    cache.succeeded(web);
    expect(minutesOff()).toBe(1);
  });

  test("counts each port's failures apart", () => {
    const cache = new FastOpenCache(() => 0);
    cache.failed({ ...web, remotePort: 443 }, "reset");
    cache.failed(web, "cookie_rejected");
    expect(cache.advise(web).disabled).toBe(false);
  });

  test("excuses one rejected cookie, and a pause from before the clock stepped back", () => {
    let now = 1e12;
    const cache = new FastOpenCache(() => now);
    cache.failed(web, "cookie_rejected");
    expect(cache.advise(web).disabled).toBe(false);
    cache.failed(web, "cookie_rejected");
    expect(cache.advise(web).disabled).toBe(true);
    now -= 86_400_000;
    expect(cache.advise(web).disabled).toBe(false);
  });

  test("drops the path that was used longest ago", () => {
    const cache = new FastOpenCache(() => 0, 2);
    for (const remoteAddress of ["a", "b", "a", "c"]) cache.learn({ ...web, remoteAddress }, cookie, undefined);
    expect(cache.export().map(({ remote }) => remote)).toEqual(["a", "c"]);
  });

  test("survives JSON, and refuses damaged data whole", () => {
    const cache = new FastOpenCache(() => 0);
    cache.learn(web, cookie, 1400);
    cache.failed(web, "no_cookie");
    const [saved] = JSON.parse(JSON.stringify(cache.export()));
    const restored = new FastOpenCache(() => 0);
    const damage = [null, 7, { ...saved, cookie: "abc" }, { ...saved, mss: -1 }, { ...saved, failures: [null] }];
    expect([{}, ...damage.map((path) => [saved, path])].map((data) => restored.import(data))).not.toContain(true);
    expect(restored.export()).toEqual([]);
    expect(restored.import([saved])).toBe(true);
    expect(restored.advise(web)).toEqual({ disabled: true, cookie, mss: 1400 });
  });
});

describe("a saved cache", () => {
  const failure = { port: 80, reason: "reset", count: 1, until: 1000 };
  const path = { local: "a", remote: "b", cookie: "0011223344556677", mss: 1400, failures: [failure] };
  const web = { localAddress: "a", remoteAddress: "b", remotePort: 80 };
  const loads = (changes) => new FastOpenCache(() => 0).import([{ ...path, ...changes }]);
  const reasons = ["no_cookie", "cookie_rejected", "data_not_acknowledged", "timed_out", "icmp_error", "reset"];

  test.each([
    { cookie: undefined, mss: undefined },
    { cookie: "ab".repeat(4) },
    { cookie: "ab".repeat(16) },
    { failures: Array(16).fill(failure) },
    { failures: reasons.map((reason) => ({ ...failure, reason })) },
  ])("may hold %j", (changes) => expect(loads(changes)).toBe(true));

  test.each([
    { local: 1 },
    { remote: null },
    ...["ab".repeat(2), "ab".repeat(5), "ab".repeat(18), "xy".repeat(4), 11223344].map((cookie) => ({ cookie })),
    ...[65536, 1.5, "1400"].map((mss) => ({ mss })),
    { failures: "none" },
    { failures: Array(17).fill(failure) },
    ...[{ port: -1 }, { reason: "" }, { count: 0 }, { count: 1.5 }, { until: null }].map((damage) => ({
      failures: [failure, { ...failure, ...damage }],
    })),
  ])("may not hold %j", (changes) => expect(loads(changes)).toBe(false));

  test("keeps the failures of the last sixteen ports, each until that port works or all are cleared", () => {
    const cache = new FastOpenCache(() => 0);
    const ports = Array.from({ length: 17 }, (_, remotePort) => ({ ...web, remotePort }));
    const enabled = () => ports.filter((each) => !cache.advise(each).disabled).map((each) => each.remotePort);
    cache.import([path]);
    for (const each of [...ports, ports[16]]) cache.failed(each, "reset");
    cache.succeeded(ports[5]);
    cache.learn(web, undefined, undefined);
    expect([enabled(), cache.export()[0].failures.at(-1).count]).toEqual([[0, 5], 1]);
    cache.clearFailures();
    expect([enabled().length, cache.export()]).toEqual([17, [{ ...path, failures: [] }]]);
  });
});
