import { beforeEach, describe, expect, it } from "vitest";
import { sourceIndex } from "../../agent/abi/ledger.js";
import { hex, option } from "../kit/index.js";
import { FAMILIES } from "../support/index.js";
import { ackOf, cookieFor, fastOpenSyn, KEYS, newFlow, sharedRig, syn } from "./rig.js";

const rig = sharedRig();
const offered = ({ verdict }) => (verdict.hasCookie ? verdict.cookie.subarray(0, 8) : undefined);

beforeEach(() => rig.listen());

it("accepts the cookie that Linux makes", async () => {
  await rig.listen({}, { keys: [hex("33221100 77665544 bbaa9988 ffeeddcc")] });
  const flow = { ...newFlow(), src: "198.18.0.2" };
  expect(rig.run(fastOpenSyn(flow, hex("a48dac0638247cd6"))).verdict.fastOpen).toBe("valid");
});

describe.each(FAMILIES)("over IPv%i", (family) => {
  const flow = newFlow(family);
  const cookie = cookieFor(flow);
  const forms = [
    ["kind 34", option.fastOpen, false],
    ["kind 254", option.fastOpenExperimental, true],
  ] as const;

  describe.each(forms)("with %s", (_form, form, fastOpenExperimental) => {
    const table: [string, Uint8Array, string, Buffer | undefined, object][] = [
      ["no cookie", Buffer.alloc(0), "requested", cookie, { cookie_requested: 1 }],
      ["the current cookie", cookie, "valid", undefined, {}],
      ["the second key's", cookieFor(flow, KEYS[1]), "validOtherKey", cookie, {}],
      ["the third key's", cookieFor(flow, KEYS[2]), "validOtherKey", cookie, {}],
      ["an unknown key's", cookieFor(flow, Buffer.alloc(16)), "invalid", cookie, { invalid_cookie: 1 }],
      ["another address's", cookieFor(newFlow(family, 2)), "invalid", cookie, { invalid_cookie: 1 }],
      ["half of the cookie", cookie.subarray(0, 4), "invalid", cookie, { invalid_cookie: 1 }],
      ["the cookie twice", Buffer.concat([cookie, cookie]), "invalid", cookie, { invalid_cookie: 1 }],
      ...[1, 2, 3, 7, 9, 18].map(
        (size): never => [`${size} bytes`, Buffer.alloc(size), "none", undefined, {}] as never,
      ),
    ];

    it.each(table)("%s is judged while calm", (_name, presented, verdict, sent) => {
      const result = rig.run(syn(flow, { options: [form(presented)], data: "x" }));
      expect(result.verdict.fastOpen).toBe(verdict);
      expect(offered(result)).toEqual(sent);
      expect(result.counted).toEqual({ engine: 1 });
    });

    it.each(table)("%s is judged under pressure", (_name, presented, verdict, sent, counted) => {
      rig.setGauge("halfOpen", 1024);
      const result = rig.run(syn(flow, { options: [form(presented)], data: "x" }));
      if (verdict.startsWith("valid")) return expect(result.outcome).toBe("engine: syn");
      expect(result.reply.fastOpen).toEqual(sent);
      expect(result.reply.fastOpenExperimental).toBe(sent && fastOpenExperimental);
      expect(result.counted).toEqual({ xdp: 1, ...counted });
    });
  });

  it("a later epoch's cookie is handed back, not replaced", async () => {
    await rig.reload({ newerKeys: 0b100 });
    expect(offered(rig.run(fastOpenSyn(flow, cookieFor(flow, KEYS[2]))))).toEqual(cookieFor(flow, KEYS[2]));
    expect(offered(rig.run(fastOpenSyn(flow, cookieFor(flow, KEYS[1]))))).toEqual(cookie);
  });

  it("the last of twelve keys verifies", async () => {
    const keys = Array.from({ length: 12 }, (_, index) => Buffer.alloc(16, index));
    await rig.reload({ keys });
    expect(rig.run(fastOpenSyn(flow, cookieFor(flow, keys[11]))).verdict.fastOpen).toBe("validOtherKey");
  });

  it("a listener without Fast Open ignores the option", async () => {
    await rig.listen({ fastOpen: false });
    expect(rig.run(fastOpenSyn(flow)).verdict).toMatchObject({ fastOpen: "none", hasCookie: false });
    rig.setGauge("halfOpen", 1024);
    expect(rig.run(fastOpenSyn(flow)).reply.fastOpen).toBeUndefined();
  });

  it("at max_pending a valid cookie gets an ordinary handshake from XDP", () => {
    rig.setGauge("pending", 1023);
    expect(rig.outcome(fastOpenSyn(flow))).toBe("engine: syn");
    rig.setGauge("pending", 1024);
    const { reply, counted } = rig.run(fastOpenSyn(flow));
    expect(counted).toEqual({ xdp: 1, over_limit: 1 });
    expect(reply.ack).toBe(fastOpenSyn(flow).seq + 1);
    expect(rig.outcome(ackOf(reply, { data: "GET /" }))).toBe("engine: cookieAck");
  });

  it("a source at its own limit is turned back, and others are not", () => {
    const index = sourceIndex(rig.run(fastOpenSyn(flow)).verdict.sourceBucket);
    rig.front.ledger[index] = 64;
    const other = { ...flow, src: family === 4 ? "198.19.0.2" : "2001:db8:ffff:1::1" };
    expect(rig.run(fastOpenSyn(newFlow(family))).counted).toEqual({ xdp: 1, over_source_limit: 1 });
    expect(rig.outcome(fastOpenSyn(other))).toBe("engine: syn");
    expect(rig.outcome(syn(flow))).toBe("engine: syn");
  });
});

it("an IPv6 /64 is one source", () => {
  const bucket = (src: string) => rig.run(fastOpenSyn({ ...newFlow(6), src })).verdict.sourceBucket;
  expect(bucket("2001:db8:ffff::1")).toBe(bucket("2001:db8:ffff:0:ffff::2"));
});

it('a valid cookie reaches the engine with syn_cookies = "always"', async () => {
  await rig.listen({ synCookies: "always" });
  expect(rig.outcome(fastOpenSyn(newFlow()))).toBe("engine: syn");
});

it("the repeat of a Fast Open SYN gets no SYN cookie before the engine has published the flow", async () => {
  await rig.listen({ synCookies: "always" });
  const flow = newFlow();
  expect(rig.outcome(fastOpenSyn(flow))).toBe("engine: syn");
  expect(rig.outcome(syn(flow))).toBe("drop: repeated_syn");
  expect([rig.outcome(syn(flow, { seq: 7 })), rig.outcome(syn(newFlow()))]).toEqual(["reply", "reply"]);
  await expect.poll(() => rig.outcome(syn(flow)), { timeout: 20_000 }).toBe("engine: syn");
});

it("only a few such repeats get round pressure, however many come", async () => {
  await rig.listen({ synCookies: "always" });
  const flow = newFlow();
  expect(rig.outcome(fastOpenSyn(flow))).toBe("engine: syn");
  await expect.poll(() => rig.outcome(syn(flow)), { timeout: 20_000 }).toBe("engine: syn");
  const outcomes = Array.from({ length: 20 }, () => rig.outcome(syn(flow)));
  expect(outcomes.slice(7)).toEqual(Array(13).fill("reply"));
});

it("a valid cookie without data, or during a pause, is no way round pressure", () => {
  rig.setGauge("pausedBy", 1);
  expect(rig.run(fastOpenSyn(newFlow())).verdict.fastOpen).toBe("valid");
  rig.setGauge("halfOpen", 1024);
  expect(rig.run(fastOpenSyn(newFlow())).counted).toEqual({ xdp: 1, paused: 1 });
  rig.setGauge("pausedBy", 0);
  expect(rig.run({ ...fastOpenSyn(newFlow()), data: "" }).counted).toEqual({ xdp: 1 });
});

it("a cookieless listener takes data without a cookie, and needs cookies under pressure", async () => {
  await rig.listen({ cookieless: true });
  const flow = newFlow();
  const wrong = fastOpenSyn(flow, Buffer.alloc(8));
  expect(rig.run(syn(flow)).verdict.fastOpen).toBe("none");
  expect(rig.run(syn(flow, { data: "x" })).verdict).toMatchObject({ fastOpen: "cookieless", hasCookie: false });
  expect(rig.run(wrong).verdict).toMatchObject({ fastOpen: "cookieless", hasCookie: true });
  rig.setGauge("halfOpen", 1024);
  expect(rig.outcome(syn(flow, { data: "x" }))).toBe("reply");
  expect(rig.run(wrong).reply.fastOpen).toEqual(cookieFor(flow));
  expect(rig.run(fastOpenSyn(flow)).verdict.fastOpen).toBe("valid");
});
