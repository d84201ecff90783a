import { execFileSync } from "node:child_process";
import { describe, expect, it } from "vitest";
import { SYN_COOKIE_SCRAMBLE, SYN_COOKIE_UNSCRAMBLE } from "../../agent/abi/cookies.js";
import { siphash } from "../../agent/base/siphash.js";
import { endpointsOf } from "../../agent/wire/endpoints.js";
import { FIRST_SECRET_MS, MSL_MS, SECRET_PERIOD_MS, TcpctSecrets } from "../../agent/xdp/tcpct-secrets.js";
import { fastOpenCookie } from "../cookies/fast-open-cookie.js";
import { makeSynCookie, matchSynCookie } from "../cookies/syn-cookie.js";
import { hex, mappedAddress, Random } from "../kit/index.js";

const counting = (length: number) => Uint8Array.from({ length }, (_, index) => index);
const text = (bytes: Uint8Array) => Buffer.from(bytes).toString("hex");
const endpoints = endpointsOf(mappedAddress("198.18.0.2"), 40000, mappedAddress("198.18.0.1"), 80);

describe("SipHash-2-4", () => {
  it.each([
    [0, "310e0edd47db6f72", "a3817f04ba25a8e66df67214c7550293"],
    [1, "fd67dc93c539f874", "da87c1d86b99af44347659119b22fc45"],
    [7, "37d1018bf50002ab", "a1f1ebbed8dbc153c0b84aa61ff08239"],
    [8, "6224939a79f5f593", "3b62a9ba6258f5610f83e264f31497b4"],
    [15, "e545be4961ca29a1", "5493e99933b0a8117e08ec0f97cfc3d9"],
    [63, "724506eb4c328a95", "5150d1772f50834a503e069a973fbd7c"],
  ])("gives the reference vectors for %i bytes", (length, narrow, wide) => {
    expect(text(siphash(counting(16), counting(length)))).toBe(narrow);
    expect(text(siphash(counting(16), counting(length), 16))).toBe(wide);
  });

  it.each([5, 32, 300])("agrees with OpenSSL on %i random bytes", (length) => {
    const chance = new Random(length);
    const [key, input] = [chance.bytes(16), chance.bytes(length)];
    const digest = execFileSync("openssl", ["mac", "-macopt", `hexkey:${text(key)}`, "-binary", "SIPHASH"], { input });
    expect(text(siphash(key, input, 16))).toBe(text(digest));
  });
});

it("makes Linux's Fast Open cookie", () => {
  expect(text(fastOpenCookie(hex("33221100 77665544 bbaa9988 ffeeddcc"), endpoints))).toBe("a48dac0638247cd6");
});

describe("a SYN cookie", () => {
  const key = counting(16);
  const terms = { mss: 1440, windowScale: 8, sack: true };
  const issuedAt = (now: number) => makeSynCookie(key, { endpoints, sequence: 9, now }, terms);
  const matchAt = (now: number, acknowledgment: number, sequence = 10) =>
    matchSynCookie(key, { endpoints, sequence, now }, acknowledgment);

  it("is scrambled reversibly", () => {
    expect(Math.imul(SYN_COOKIE_SCRAMBLE, SYN_COOKIE_UNSCRAMBLE)).toBe(1);
  });

  it.each([0, 32_767, 2 ** 32 - 1])("issued at %i ms lives for more than 32 s and less than 66 s", (now) => {
    const acknowledgment = issuedAt(now).sequence + 1;
    expect(matchAt(now + 32_000, acknowledgment)).toEqual({ ...terms, position: 0 });
    expect(matchAt(now + 66_000, acknowledgment)).toBeUndefined();
  });

  it("tells how far into the stream a segment starts", () => {
    const acknowledgment = issuedAt(0).sequence + 1;
    expect(matchAt(0, acknowledgment, 13).position).toBe(3);
    expect(matchAt(0, acknowledgment, 9)).toBeUndefined();
  });
});

describe("the TCPCT secrets", () => {
  function start(unixMs = 0) {
    const chance = new Random(1);
    return { secrets: new TcpctSecrets(0, unixMs, (bytes) => chance.bytes(bytes)), verified: new Int32Array(2) };
  }

  it("begin with a Primary that depends on the time and is replaced within one MSL", () => {
    const { secrets, verified } = start();
    expect(secrets.states).toEqual(["primary", undefined]);
    expect(secrets.secrets[0]).not.toEqual(start(1).secrets.secrets[0]);
    expect(secrets.deadline).toBeLessThan(MSL_MS);
    expect(secrets.advance(secrets.deadline - 1, verified)).toBe(false);
    expect(secrets.advance(secrets.deadline, verified)).toBe(true);
    expect(secrets).toMatchObject({ issuing: 1, states: ["retiring", "generating"] });
  });

  it("promote the new secret once it verifies, and wipe the old one within two MSL", () => {
    const { secrets, verified } = start();
    const first = secrets.secrets[0];
    verified.fill(1);
    secrets.advance(FIRST_SECRET_MS, verified);
    secrets.advance(FIRST_SECRET_MS + 1, verified);
    expect(secrets.states).toEqual(["retiring", "generating"]);
    verified[1] = 1;
    expect(secrets.advance(FIRST_SECRET_MS + 2, verified)).toBe(false);
    expect(secrets.states).toEqual(["secondary", "primary"]);

    expect(secrets.deadline).toBe(FIRST_SECRET_MS + 2 * MSL_MS);
    expect(secrets.advance(secrets.deadline, verified)).toBe(true);
    expect([secrets.states[0], secrets.secrets[0], text(first)]).toEqual([undefined, undefined, "00".repeat(16)]);
    expect(secrets.deadline).toBe(FIRST_SECRET_MS + SECRET_PERIOD_MS);
  });

  it("roll over with no traffic, and after a long sleep", () => {
    const { secrets, verified } = start();
    const first = secrets.secrets[0];
    secrets.advance(FIRST_SECRET_MS, verified);
    expect(secrets.advance(100 * SECRET_PERIOD_MS, verified)).toBe(true);
    expect(secrets).toMatchObject({ issuing: 0, states: ["generating", "retiring"] });
    expect(text(first)).toBe("00".repeat(16));
    secrets.advance(secrets.deadline, verified);
    expect(secrets.states).toEqual(["primary", undefined]);
  });

  it("are all wiped on request", () => {
    const { secrets, verified } = start();
    secrets.advance(FIRST_SECRET_MS, verified);
    const held = [...secrets.secrets];
    secrets.wipe();
    expect(held.map(text)).toEqual(["00".repeat(16), "00".repeat(16)]);
  });
});
