import { describe, expect, it } from "vitest";
import { option } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { lines } from "./support/peer.js";
import { Rig } from "./support/rig.js";
import { TCPCT_REQUEST, TcpctPeer } from "./support/tcpct-peer.js";

// An Initiator from its SYN until the Responder shows that it holds the connection.

function dialled(request = {}, data = "", options = {}, rig = new Rig()): TcpctPeer {
  const peer = rig.peer(options, TcpctPeer);
  peer.dial({ tcpct: { ...TCPCT_REQUEST, ...request } }, data);
  peer.wait(100);
  return peer;
}

/** A SYN-ACK whose cookie is all `fill`. Returns the fill of the Responder-Cookie in the answer. */
function offer(peer: TcpctPeer, fill: number, fields = {}) {
  peer.cookie = Buffer.alloc(16, fill);
  return peer.send("SA", { ack: 1, ...fields }).at(-1)?.cookiePair?.responder[0];
}

describe("a later SYN-ACK (RFC 6013 section 13)", () => {
  it.each([
    ["has no Cookie", () => ({ options: [] })],
    ["has a Cookie of another size", () => ({ options: [option.cookie(Buffer.alloc(8, 2))] })],
    ["reflects our Cookie", (peer) => ({ options: [option.cookie(peer.engineSyn.cookie)] })],
    ["has two Cookies", () => ({ options: [option.cookieless(), option.cookie(Buffer.alloc(16, 2))] })],
    ["echoes a timestamp that we never sent", () => ({ timestamps: { echo: 5 } })],
    ["acknowledges what we never wrote", () => ({ ack: 2 })],
    ["repeats the first", () => ({ options: [option.cookie(Buffer.alloc(16, 1))] })],
  ])("replaces nothing if it %s", (_, fields) => {
    const peer = dialled({}, "", { windowScale: null });
    offer(peer, 1);
    expect([offer(peer, 2, fields(peer)), peer.rig.drops]).toEqual([1, { unexpected_syn: 1 }]);
  });

  it("replaces nothing once the first one's data was delivered", () => {
    const peer = dialled({ synDataLimit: 100 }, "ask");
    offer(peer, 1, { data: "start" });
    offer(peer, 2);
    expect([peer.rig.drops, peer.app.text]).toEqual([{ unexpected_syn: 1 }, "start"]);
  });

  it("has the data sent again under its cookie, and is no drop", () => {
    const peer = dialled({}, "ask");
    offer(peer, 1);
    peer.cookie = Buffer.alloc(16, 2);
    const again = peer.send("SA", { seq: 500, ack: 1 });
    expect([lines(again), again[0].cookiePair, peer.rig.drops]).toEqual([["A 1+3 ack 501"], peer.pair, {}]);
  });

  function twoOffers() {
    const peer = dialled();
    offer(peer, 1);
    offer(peer, 2, { seq: 500, timestamps: { value: peer.clock + 9000 } });
    peer.cookie = Buffer.alloc(16, 1);
    return peer;
  }

  it("gives way to the earlier one, with its numbers, if the Responder answers with that pair", () => {
    const peer = twoOffers();
    peer.send("A", { seq: 1, pair: true, data: "answer" });
    expect([peer.app.text, peer.rig.drops]).toEqual(["answer", {}]);
    expect(peer.end()).toMatchObject([{ ack: 7, cookiePair: peer.pair }]);
  });

  it("brings the earlier one's timestamp back too, for PAWS", () => {
    const peer = twoOffers();
    peer.send("A", { seq: 1, pair: true, data: "old", timestamps: { value: peer.clock - 1 } });
    expect(peer.rig.drops).toEqual({ old_timestamp: 1 });
  });

  it("leaves a segment without a pair, or with a third, no connection to belong to", () => {
    const peer = twoOffers();
    const timestamps = { value: peer.clock + 9000 };
    for (const pair of [false, peer.forgedPair]) peer.send("A", { seq: 501, data: "x", pair, timestamps });
    expect([peer.app.text, peer.rig.drops]).toEqual(["", { tcpct_bad_cookie: 2 }]);
  });
});

it("a repeated SYN has the data of the first, whatever was written since (RFC 6013 section 6.1)", () => {
  const peer = dialled({ synDataLimit: 100 }, "ask");
  peer.write(" more");
  expect(lines(peer.next())).toEqual(["S 0+3"]);
});

describe("the first SYN-ACK", () => {
  it.each([
    ["", "SA", "tcpct", "ESTABLISHED"],
    ["", "SFA", "tcpct", "ESTABLISHED"],
    ["start", "SA", "tcpct_accelerated", "ESTABLISHED"],
  ])("with the data %j and the flags %s opens as %s (section 6.3)", (data, flags, opened, state) => {
    const peer = dialled({ synDataLimit: 100 }, "ask");
    peer.synAck({ data }, flags);
    expect([peer.info, peer.app.ended, peer.app.calls.filter((call) => call === "established")]).toMatchObject([
      { opened, state },
      false,
      ["established"],
    ]);
  });

  it("of a Cookie-less exchange may end the Responder's side, and ours stays open", () => {
    const peer = dialled({ cookieBytes: 0 });
    expect([lines(peer.synAck({ data: "all" }, "SFA")), peer.state]).toEqual([["A 1 ack 5"], "CLOSE-WAIT"]);
  });

  it.each([
    [12_288, {}],
    [12_289, { buffer_budget: 1 }],
  ])("with %i bytes, where 12,288 are free, leaves the drops %j", (length, drops) => {
    const peer = dialled({}, "", {}, new Rig({ limits: { bufferBytes: 16_384 } }));
    peer.synAck({ data: pattern(length) });
    expect([peer.rig.drops, peer.report.reflected, peer.rig.warnings]).toEqual([drops, false, []]);
  });

  it("that reflects our Cookie is reported with its sender", () => {
    const peer = dialled();
    peer.send("SA", { options: [option.cookie(peer.engineSyn.cookie)] });
    expect(peer.rig.warnings).toEqual([
      { fields: { remote: peer.info.remote }, message: expect.stringMatching(/reflected/) },
    ]);
  });

  it("with a signature is still Cookie-less (section 8.4)", () => {
    const peer = dialled({ cookieBytes: 0 }, "", { windowScale: null, sack: false });
    peer.send("SA", { options: [option.cookieless(), option.raw(19, Buffer.alloc(16))] });
    expect(peer.info.opened).toBe("tcpct");
  });
});

describe("the ACK(SYN)", () => {
  it("offers no window scale where the SYN-ACK had none", () => {
    const [{ windowScale, mss }] = dialled({}, "", { windowScale: null }).synAck();
    expect([windowScale, mss]).toEqual([undefined, 1460]);
  });

  // 536, less 4 bytes of option, 8 of timestamps, 32 of cookies, 20 for the SYN's options and 32 for SACK blocks.
  it.each([
    [32, 440, "FA"],
    [32, 441, "A"],
    [128, 416, "FA"],
    [128, 417, "A"],
  ])(
    "with %i-bit timestamps and %i last bytes has the flags %s, so no path can split it",
    (timestampBits, length, flags) => {
      const peer = dialled({ timestampBits });
      peer.end(pattern(length));
      expect(lines(peer.synAck())).toEqual([`${flags} 1+${length} ack 1`]);
    },
  );

  it("is the only segment that may have a FIN before the Responder answers", () => {
    const peer = dialled({}, "first");
    peer.synAck();
    expect(lines(peer.end("last"))).toEqual(["A 6+4 ack 1"]);
  });

  it.each(["", "request"])("with the data %j is repeated alone, with backoff, until the user timeout", (data) => {
    const peer = dialled({}, data);
    const start = peer.rig.now;
    peer.synAck();
    const times = peer.wait(4000).map(({ at }) => at - start);
    expect([times, peer.rig.events.tail_loss_probe]).toEqual([[300, 900, 2100], undefined]);
    peer.wait(116_000);
    expect(peer.app.closed).toBe("timed_out");
  });

  it("is given up at the user timeout though the SYN-ACK's window was closed", () => {
    const peer = dialled({}, "request", { window: 0 });
    peer.synAck();
    peer.wait(120_000);
    expect(peer.app.closed).toBe("timed_out");
  });
});

describe("a simultaneous open (section 4.5)", () => {
  const GREATER = { enginePort: 20_000 };

  it.each([
    ["ours", 0, option.cookie(Buffer.alloc(16, 1))],
    ["theirs", 16, option.cookieless()],
  ])("is plain TCP if %s is Cookie-less", (_, cookieBytes, theirs) => {
    const peer = dialled({ cookieBytes }, "", GREATER);
    expect([lines(peer.syn({ options: [theirs] })), peer.rig.events.tcpct_fallback]).toEqual([["SA 0 ack 1"], 1]);
  });

  it.each([
    ["tcpct_simultaneous_syn", () => [option.cookie(Buffer.alloc(8, 1))], /at once/],
    ["tcpct_bad_options", () => [option.cookieless(), option.cookie(Buffer.alloc(8, 1))], /at once/],
    ["tcpct_reflected", (peer) => [option.cookie(peer.engineSyn.cookie)], /reflected/],
  ])("counts a SYN that it does not answer as %s, and warns", (reason, options, message) => {
    const peer = dialled({ cookieBytes: 8 }, "", GREATER);
    expect([peer.syn({ options: options(peer) }), peer.rig.drops]).toEqual([[], { [reason]: 1 }]);
    expect(peer.rig.warnings).toEqual([
      { fields: { remote: peer.info.remote }, message: expect.stringMatching(message) },
    ]);
  });

  it("as the Responder, needs the pair on the ACK, takes its own size of timestamps and keeps no TIME-WAIT", () => {
    const peer = dialled({ timestampBits: 64 });
    peer.syn();
    peer.send("A");
    expect([peer.state, peer.rig.drops]).toEqual(["SYN-RECEIVED", { tcpct_bad_cookie: 1 }]);
    peer.bits = 128;
    peer.ackSyn();
    expect(peer.end()[0].extension.bits).toBe(64);
    peer.send("FA");
    expect(peer.rig.held).toEqual({});
  });
});
