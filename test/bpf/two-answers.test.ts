// A fast open over a limit gets XDP's SYN cookie, and its bare repeat may find the listener calm.
import { beforeAll, describe, expect, it } from "vitest";
import { matchSynCookie } from "../cookies/syn-cookie.js";
import { FAMILIES, serve, sharedNetwork } from "../support/index.js";
import {
  ackOf,
  endpointsOfFlow,
  fastOpenSyn,
  monotonicMs,
  newFlow,
  PORT,
  SYN_COOKIE_KEY,
  sharedRig,
  syn,
} from "./rig.js";

const net = sharedNetwork();
const rig = sharedRig(() => net.server);
const ENGINE_ISN = 5000;
const TCPCT = { inAlways: false, timestampBits: 32, synAckDataLimit: 0, maxTransactions: 0 } as const;

/** With another acknowledgment. One in 128 would pass for the cookie of a later segment, so those are left out. */
function withoutCookie(ack) {
  const handshake = { endpoints: endpointsOfFlow(ack), sequence: ack.seq, now: monotonicMs() };
  let other = ack.ack + 1;
  while (matchSynCookie(SYN_COOKIE_KEY, handshake, other)) other++;
  return { ...ack, ack: other };
}

beforeAll(async () => {
  net.server.setSysctls({ "net.ipv4.tcp_fastopen": 3 });
  await serve(net.server, { port: PORT, fastOpenQueue: 16 }, () => {});
});

describe.each(FAMILIES)("over IPv%i", (family) => {
  it.each([undefined, TCPCT])(
    "the client may take XDP's answer although the engine gave one too (%#)",
    async (tcpct) => {
      await rig.listen({ tcpct });
      const flow = newFlow(family);
      rig.setGauge("pending", 1024);
      const ack = ackOf(rig.run(fastOpenSyn(flow)).reply);
      expect(rig.outcome(syn(flow))).toBe("engine: syn");
      rig.publishFlow(flow, 0, ENGINE_ISN + 1, 1);

      const later = { ...ack, seq: ack.seq + 100, data: "more" };
      expect(rig.outcome(withoutCookie(ack))).toBe("engine: segment");
      expect(rig.outcome(later)).toBe("drop: early_segment");
      expect(rig.run(ack).verdict).toMatchObject({ kind: "cookieAck", sack: true, windowScale: 9 });
      expect(rig.outcome(later)).toBe("engine: segment");
    },
  );

  it("a cookie cannot replace a connection whose peer took the engine's answer", async () => {
    await rig.listen({ synCookies: "always" });
    const flow = newFlow(family);
    const ack = ackOf(rig.run(syn(flow)).reply);
    rig.publishFlow(flow, 0, ENGINE_ISN + 1, 1);
    expect(rig.outcome({ ...ack, ack: ENGINE_ISN + 1 })).toBe("engine: segment");
    expect(rig.outcome(ack)).toBe("engine: segment");
  });

  it("the kernel never sees the repeat", async () => {
    await rig.listen({ mode: "kernel", maxPending: 0 });
    const flow = newFlow(family);
    expect(rig.outcome(fastOpenSyn(flow))).toBe("reply");
    expect(rig.outcome(syn(flow))).toBe("reply");
    expect(rig.outcome(syn(flow, { seq: 77 }))).toBe("pass");
  });
});
