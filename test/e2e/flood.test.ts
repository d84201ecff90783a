import { beforeAll, describe, expect, test } from "vitest";
import {
  type Agent,
  curl,
  FAMILIES,
  type FloodOptions,
  makeRequests,
  serve,
  sharedNetwork,
  startAgent,
  startFlood,
  startNginx,
  waitFor,
} from "../support/index.js";

const RATE = 40_000;

describe.each(["native", "generic"] as const)("under a flood in %s mode", (xdp) => {
  const net = sharedNetwork({ xdp });
  let agent: Agent;

  beforeAll(async () => {
    await startNginx(net.server, { listen: ["127.0.0.1:8080", "[::]:81 ipv6only=off fastopen=1024"] });
    agent = await startAgent(net.server, { flags: ["--listen", ":80", "--upstream", "127.0.0.1:8080", "--fast-open"] });
  });

  /** Runs `work` once `answered` shows that the flood has taken hold. */
  async function during<Result>(
    options: Omit<FloodOptions, "seconds">,
    answered: () => Promise<number> | number,
    work: () => Promise<Result>,
  ) {
    const before = await answered();
    const flood = await startFlood(net, { ...options, rate: RATE, seconds: 100 });
    await waitFor("stateless answers", async () => (await answered()) - before > RATE / 4);
    return work().finally(() => flood.stop());
  }

  test.each([
    ["syn", 2000],
    ["valid-cookie", 2001],
  ] as const)("%s frames from one address and port open no way to the engine for a flood", async (kind, sourcePort) => {
    const inEngine = () => agent.metric("tfoctl_engine_events_total", { event: "segment_received" });
    const dropped = () => agent.metric("tfoctl_drops_total", { reason: "unproven_flow" });
    const send = async (frames, count) =>
      (await startFlood(net, { kind: frames, port: 80, source: 7, sourcePort, count, rate: RATE, seconds: 60 }))
        .finished;
    await send(kind, 1);
    await waitFor("its flow", async () => (await agent.command("conns")).stdout.includes(`:${sourcePort} `));
    const [engineBefore, droppedBefore] = [await inEngine(), await dropped()];
    // A fast open has so many right ACK numbers that random ones would sometimes hit.
    for (const frames of ["syn", kind === "syn" ? "ack" : "wrong-cookie", "rst"]) await send(frames, 2000);
    await waitFor("the rest to be dropped", async () => (await dropped()) - droppedBefore === 6000 - 32);
    expect((await inEngine()) - engineBefore).toBe(32);
  });

  test.each([
    [4, "syn"],
    [6, "wrong-cookie"],
  ] as const)(
    "IPv%i clients get cookies, fast-open and connect plainly during forged %s frames",
    async (family, kind) => {
      const answeredByXdp = () => agent.metric("tfoctl_syns_total", { answered_by: "xdp" });
      const fetch = () => curl(net.client, net.server, { port: 80, family, fastOpen: true });
      await during({ kind, family, port: 80 }, answeredByXdp, async () => {
        expect(await fetch()).toMatchObject({ status: 200, synDataAcked: false });
        expect(await fetch()).toMatchObject({ status: 200, synDataAcked: true });
        const fast = await makeRequests(net, { port: 80, family, fastOpen: true, count: 100 });
        expect(fast.answered).toBe(100);
        expect(fast.fastOpened).toBeGreaterThanOrEqual(99);
        expect((await makeRequests(net, { port: 80, family, fastOpen: false, count: 50 })).answered).toBe(50);
      });
    },
  );

  test("the same flood turns Fast Open off on Linux's own listener", async () => {
    const request = (count: number) => makeRequests(net, { port: 81, fastOpen: true, count });
    await request(1);
    expect((await request(20)).fastOpened).toBe(20);
    const cookiesSent = () => net.server.kernelCounter("TcpExtSyncookiesSent");
    const { answered, fastOpened } = await during({ kind: "syn", port: 81 }, cookiesSent, () => request(20));
    expect(answered).toBe(20);
    // Linux prunes its full queue now and then, and a client that comes before the flood refills it gets through.
    expect(fastOpened).toBeLessThan(answered / 2);
  });
});

describe.each(["native", "generic"] as const)("forged segments in %s mode", (xdp) => {
  const net = sharedNetwork({ xdp });
  let agent: Agent;

  beforeAll(async () => {
    // For an ACK that guesses a cookie. A dead upstream would add a drop to a later test's count.
    await serve(net.server, { address: "127.0.0.1", port: 8080 }, () => {});
    const toml = '[[listener]]\nlisten = ":80"\nupstream = "127.0.0.1:8080"\nsyn_cookies = "always"';
    agent = await startAgent(net.server, { toml });
    // With cookies lately issued, XDP has to check each ACK rather than rule them all out.
    await (await startFlood(net, { kind: "syn", port: 80, count: 100, seconds: 20 })).finished;
  });

  async function tallies() {
    const metrics = await agent.metrics();
    const resets = metrics.sum("tfoctl_xdp_events_total", { event: "reset_sent" });
    const inEngine = metrics.sum("tfoctl_engine_events_total", { event: "segment_received" });
    // One random ACK in 8.4 million is a valid cookie, which these tests together meet once in 200 runs.
    const guessed = metrics.sum("tfoctl_xdp_events_total", { event: "syn_cookie_verified" });
    return { resets, inEngine, guessed, handled: resets + guessed + metrics.sum("tfoctl_drops_total") };
  }

  describe.each(FAMILIES)("over IPv%i", (family) => {
    test.each(["ack", "rst"] as const)(
      "no %s reaches the engine, each is counted, and resets are limited",
      async (kind) => {
        const before = await tallies();
        const flood = await startFlood(net, { kind, family, port: 80, count: 10_000, rate: RATE, seconds: 60 });
        const { sent, seconds } = await flood.finished;
        await waitFor("every frame to be counted", async () => (await tallies()).handled - before.handled === sent);
        const after = await tallies();
        expect([sent, after.inEngine]).toEqual([10_000, after.guessed]);
        expect(after.guessed).toBeLessThanOrEqual(1);
        expect(after.resets - before.resets).toBeLessThanOrEqual(kind === "rst" ? 0 : 1000 * (seconds + 2));
      },
    );
  });
});
