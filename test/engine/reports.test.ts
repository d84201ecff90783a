import { describe, expect, it } from "vitest";
import { ECN } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { OTHER_PORT } from "./support/machine.js";
import { lines } from "./support/peer.js";
import { MINUTE, Rig, SECOND } from "./support/rig.js";
import { reach } from "./support/states.js";
import { TCPCT, TCPCT_REQUEST, TcpctPeer } from "./support/tcpct-peer.js";

// What the engine tells operators and applications: its listing, its counters, its trace and a stream's fields.

describe("the listing", () => {
  it("gives a connection's figures", () => {
    const peer = new Rig({ serve: (app) => Object.assign(app, { reading: false }) }).peer({ ecn: true }).open();
    peer.send("A", { data: pattern(300), ecn: ECN.capable0, window: 100 });
    peer.write(pattern(12_000));
    peer.rig.engine.advance(peer.rig.now + 50);
    expect(peer.app.stream.info()).toEqual({
      listener: ":80",
      local: "198.18.0.1:80",
      remote: "198.18.0.2:10000",
      state: "ESTABLISHED",
      opened: "plain",
      options: ["ts", "sack", "wscale", "ecn"],
      congestionControl: "cubic",
      ageMs: 150,
      rttMs: 100,
      rttVarianceMs: 50,
      rtoMs: 300,
      mss: 1000,
      pathMtu: 1500,
      congestionWindow: 10,
      sendWindow: 12_800,
      receiveWindow: expect.closeTo(65_535 - 300, -3),
      sendQueue: 12_000,
      receiveQueue: 300,
      bytesSent: 10_000,
      bytesReceived: 300,
      retransmits: 0,
    });
    expect(peer.app.stream.unacknowledged).toBe(12_000);
  });

  it("claims no option, listener or round trip that a connection lacks", () => {
    const rig = new Rig();
    const [bare, dialled] = [rig.peer({ timestamps: false, sack: false, windowScale: null }).open(), rig.peer()];
    dialled.dial();
    expect(bare.info).toMatchObject({ options: [], congestionControl: "newreno" });
    expect(dialled.info).toMatchObject({ listener: "", state: "SYN-SENT", rttMs: 0, rttVarianceMs: 0, rtoMs: 1000 });
  });

  it("names a flow in TIME-WAIT", () => {
    const rig = new Rig();
    const [plain, bare] = [true, false].map((timestamps) => reach(rig.peer({ timestamps }), "TIME-WAIT"));
    const initiator = rig.peer({}, TcpctPeer).answer();
    initiator.end();
    initiator.send("FA");
    expect([plain.info, bare.info, initiator.info]).toMatchObject([
      { listener: ":80", local: "198.18.0.1:80", opened: "plain", options: ["ts"], congestionControl: "cubic" },
      { options: [] },
      { listener: "", state: "TIME-WAIT", opened: "tcpct" },
    ]);
  });

  it("keeps to its limit, with TIME-WAIT last", () => {
    const rig = new Rig();
    for (let count = 0; count < 10; count++) reach(rig.peer(), count % 2 ? "ESTABLISHED" : "TIME-WAIT");
    const states = (limit) => rig.engine.connections(limit).map(({ state }) => state[0]);
    expect([0, 3, 7, 20].map((limit) => states(limit).join(""))).toEqual(["", "EEE", "EEEEETT", "EEEEETTTTT"]);
  });

  it("lists and resets only what is selected", () => {
    const rig = new Rig();
    const [kept, doomed] = [rig.peer().open(), rig.peer({ enginePort: OTHER_PORT }).open()];
    const cut = rig.peer({ enginePort: OTHER_PORT }).open();
    cut.app.reading = false;
    cut.send("A", { data: "unread" });
    cut.send("R");
    reach(rig.peer({ enginePort: OTHER_PORT }), "TIME-WAIT");
    const selection = { port: OTHER_PORT };
    expect(rig.engine.connections(9, selection)).toMatchObject([{ listener: ":81" }, { state: "TIME-WAIT" }]);
    expect([rig.engine.kill(selection), lines(doomed.wait(0))]).toEqual([1, ["RA 1 ack 1"]]);
    expect([doomed.app.closed, kept.state]).toEqual(["aborted", "ESTABLISHED"]);
  });
});

describe("each way to open", () => {
  const query = (peer) => peer.syn({ data: "query" });

  it.each([
    ["plain", {}, (rig) => rig.peer().open(), ["handshake"]],
    ["syn_cookie", { stateless: true }, (rig) => rig.peer().open(), ["cookie_verified"]],
    ["fast_open", {}, (rig) => rig.peer().fastOpen("query"), ["fast_open"]],
    ["tcpct", { listener: { tcpct: TCPCT } }, (rig) => rig.peer({}, TcpctPeer).open(), ["tcpct_verified"]],
    [
      "tcpct_accelerated",
      { listener: { tcpct: { ...TCPCT, synAckDataLimit: 100 } } },
      (rig) => query(rig.peer({}, TcpctPeer)),
      ["accelerated_open"],
    ],
  ])("is traced, counted and shown to the application: %s", (opened, options, open, actions) => {
    const rig = new Rig(options);
    const heard = [];
    rig.engine.observer = (event) => heard.push(event.action);
    open(rig);
    const [{ stream }] = rig.applications;
    expect([stream.info().opened, heard, rig.events.connection_accepted]).toEqual([opened, actions, 1]);
    expect([stream.fastOpened, stream.tcpct]).toEqual([opened === "fast_open", opened.startsWith("tcpct")]);
    expect(rig.engine.observer).toBeDefined();
  });

  it.each([
    [4, "198.18.0.1", "198.18.0.2"],
    [6, "2001:db8::1", "2001:db8::2"],
  ])("gives the stream its IPv%i addresses and its key", (family, local, remote) => {
    const rig = new Rig();
    const { stream } = rig.peer({ family }).open().app;
    const [[published], key] = [rig.flows.keys(), Buffer.alloc(36)];
    stream.writeKey(new DataView(key.buffer), key.byteOffset);
    const { localAddress, localPort, remoteAddress, remotePort } = stream;
    expect([stream.family, localAddress, localPort, remoteAddress, remotePort]).toEqual([
      family,
      local,
      80,
      remote,
      1e4,
    ]);
    expect(key.toString("latin1")).toBe(published);
  });
});

describe("the counters", () => {
  const [OPEN, WAITING] = ["ESTABLISHED", "TIME-WAIT"];
  const old = (peer) => ({ timestamps: { value: peer.clock - 5000 } });

  it.each([
    ["out_of_window", OPEN, (peer) => peer.send("A", { seq: 1e6, data: "x" }), {}],
    ["out_of_window", OPEN, (peer) => peer.send("A", { seq: 0 }), { challenge_ack: 1 }],
    ["out_of_window", OPEN, (peer) => peer.send("R", { seq: 1e6 }), {}],
    ["out_of_window", "CLOSE-WAIT", (peer) => peer.send("A", { data: "x" }), {}],
    ["duplicate", OPEN, (peer) => peer.send("A", { seq: 0, data: "x" }), {}],
    ["duplicate", "SYN-RECEIVED", (peer) => peer.syn(), { syn_retransmitted: 1 }],
    ["old_timestamp", OPEN, (peer) => peer.send("A", old(peer)), { challenge_ack: 1 }],
    ["old_timestamp", OPEN, (peer) => peer.send("A", { ...old(peer), data: "x" }), {}],
    ["bad_acknowledgment", OPEN, (peer) => peer.send("A", { ack: 2 }), { challenge_ack: 1 }],
    ["bad_acknowledgment", OPEN, (peer) => peer.send("A", { ack: -1 }), { challenge_ack: 1 }],
    ["bad_acknowledgment", "SYN-RECEIVED", (peer) => peer.send("A", { ack: 2 }), { reset_sent: 1 }],
    ["bad_acknowledgment", "SYN-SENT", (peer) => peer.send("SA", { ack: 2 }), { reset_sent: 1 }],
    ["bad_flags", OPEN, (peer) => peer.send("P"), {}],
    ["bad_flags", OPEN, (peer) => peer.send("SR"), {}],
    ["bad_flags", "SYN-SENT", (peer) => peer.send("R"), {}],
    ["bad_flags", "SYN-SENT", (peer) => peer.send("A"), {}],
    ["inexact_reset", OPEN, (peer) => peer.send("R", { seq: 2 }), { challenge_ack: 1 }],
    ["unexpected_syn", OPEN, (peer) => peer.syn(), { challenge_ack: 1 }],
    ["unexpected_syn", WAITING, (peer) => peer.syn(old(peer)), {}],
    ["time_wait", WAITING, (peer) => peer.send("A"), {}],
    ["time_wait", WAITING, (peer) => peer.send("R", { seq: 5 }), {}],
    ["icmp_ignored", OPEN, (peer) => peer.icmp("portUnreachable", peer.engineSyn), {}],
    ["icmp_ignored", WAITING, (peer) => peer.icmp("portUnreachable", peer.engineSyn), {}],
    ["icmp_ignored", "SYN-SENT", (peer) => peer.icmp("timeExceeded", peer.engineSyn), {}],
  ])("name a refused segment %s in %s, and it changes nothing (%#)", (reason, state, provoke, events) => {
    const peer = reach(new Rig().peer(), state);
    peer.rig.counters.fill(0);
    const answers = provoke(peer);
    const { segment_received: _, segment_sent: sent = 0, ...others } = peer.rig.events;
    expect([peer.rig.drops, others, sent, peer.state]).toEqual([{ [reason]: 1 }, events, answers.length, state]);
  });

  it.each([
    ["handshake_timeout", "SYN-RECEIVED", () => {}],
    ["handshake_timeout", "SYN-SENT", () => {}],
    ["user_timeout", OPEN, (app) => app.write("x")],
    ["keep_alive_timeout", OPEN, (app) => app.stream.setKeepAlive(SECOND)],
    ["linger_timeout", "FIN-WAIT-2", (app) => app.stream.release()],
  ])("tell %s from the other timeouts, in %s", (timeout, state, action) => {
    const peer = reach(new Rig().peer(), state);
    peer.act(action);
    peer.wait(3 * MINUTE);
    const timeouts = Object.keys(peer.rig.events).filter((name) => /(?<!retransmission)_timeout/.test(name));
    expect([timeouts, peer.rig.held]).toEqual([[timeout], {}]);
  });

  it("count a whole conversation, and nothing else", () => {
    const peer = new Rig().peer();
    peer.dial({}, "request");
    peer.send("SA");
    peer.send("R");
    expect([peer.rig.drops, peer.rig.events]).toEqual([
      {},
      { connection_initiated: 1, segment_sent: 2, segment_received: 2, reset_received: 1 },
    ]);
  });

  it("count a TCPCT client's fallback, and a SYN's data that was held back", () => {
    const rig = new Rig({ listener: { synData: "safe-http" } });
    const [server, client] = [rig.peer(), rig.peer()];
    server.dial({ tcpct: TCPCT_REQUEST });
    server.send("SA");
    client.fastOpen("POST / HTTP/1.1\r\n\r\n");
    expect(rig.events).toMatchObject({ tcpct_fallback: 1, syn_data_held: 1 });
  });

  it("come with a warning that names the connection and the cause of a fault", () => {
    const peer = new Rig().peer().open();
    peer.app.onReadable = () => JSON.parse("{");
    peer.send("A", { data: "x" });
    const fields = { local: "198.18.0.1:80", remote: "198.18.0.2:10000", error: expect.stringMatching(/JSON.*at /s) };
    expect(peer.rig.warnings).toEqual([{ fields, message: expect.stringContaining("fault") }]);
  });
});
