import { describe, expect, it } from "vitest";
import { PartialAnswers } from "../../agent/tcp/tcpct/partial-answers.js";
import { endpointsOf } from "../../agent/wire/endpoints.js";
import { mappedAddress, option, withVerdict } from "../kit/index.js";
import { pattern } from "./support/application.js";
import { LISTENER_DEFAULTS } from "./support/machine.js";
import { lines } from "./support/peer.js";
import { Rig } from "./support/rig.js";
import { TCPCT, TcpctPeer } from "./support/tcpct-peer.js";

// The limits of an accelerated open at the Responder (RFC 6013 section 6.2).

const SETTINGS = { ...TCPCT, synAckDataLimit: 100 };

function initiator(serve, listener = {}, options = {}): TcpctPeer {
  return new Rig({ listener: { tcpct: SETTINGS, ...listener }, serve, ...options }).peer({}, TcpctPeer);
}

/** As if XDP had judged the SYN under other settings. */
function handOver(peer: TcpctPeer, fields) {
  peer.rig.inject(withVerdict({ kind: "tcpctSyn", listener: LISTENER_DEFAULTS.slot }, peer.frame("S", fields)));
  return peer.take();
}

describe("with a limit of 100 bytes, the SYN-ACK", () => {
  it.each([
    ["ends after 100 bytes", (app) => app.end(pattern(100)), 0, "SFA 0+100 ack 4", "closed"],
    ["ends after 101", (app) => app.end(pattern(101)), 0, "SA 0+100 ack 4", "aborted"],
    ["writes 101", (app) => app.write(pattern(101)), 0, "SA 0+100 ack 4", "aborted"],
    ["writes 100, and might yet end", (app) => app.write(pattern(100)), 5, "SA 0+100 ack 4", "aborted"],
    ["ends without a byte", (app) => app.end(), 0, "SA 0 ack 1", "aborted"],
    ["says nothing", () => {}, 200, "SA 0 ack 1", "aborted"],
    ["writes and aborts", (app) => [app.write("no"), app.stream.abort()], 0, "SA 0 ack 1", undefined],
  ])("of a service that %s", (_, serve, delay, line, closed) => {
    const peer = initiator(serve);
    const start = peer.rig.now;
    const sent = [...peer.syn({ data: "ask" }), ...peer.wait(1000)];
    expect([lines(sent), sent[0].at - start, peer.app.closed, peer.rig.held]).toEqual([[line], delay, closed, {}]);
    const { tcpct_transaction = 0, tcpct_transaction_declined = 0 } = peer.rig.events;
    expect([tcpct_transaction, tcpct_transaction_declined]).toEqual(line.includes("+") ? [1, 0] : [0, 1]);
  });

  it("of a service that answers before it reads leaves the request to be read", () => {
    const peer = initiator((app) => Object.assign(app, { reading: false }).end("ok"));
    peer.syn({ data: "ask" });
    peer.act((app) => app.read());
    expect([peer.app.text, peer.app.closed, peer.rig.held]).toEqual(["ask", "closed", {}]);
  });

  it("still goes when the service aborts later", () => {
    const peer = initiator(() => {});
    peer.syn({ data: "ask" });
    expect([lines(peer.act((app) => app.stream.abort())), peer.rig.held]).toEqual([["SA 0 ack 1"], {}]);
  });

  it("has the whole answer of a service that lets go with the request unread", () => {
    const peer = initiator((app) => [app.write("no"), app.stream.release()]);
    expect(lines(peer.syn({ data: "ask" }))).toEqual(["SFA 0+2 ack 4"]);
  });

  it("is not followed by a reset when an operator kills the transaction", () => {
    const peer = initiator(() => {});
    peer.syn({ data: "ask" });
    expect([peer.rig.engine.kill({}), peer.wait(1000), peer.rig.held]).toEqual([1, [], {}]);
  });
});

describe("the service", () => {
  const answer = (app) => app.end("ok");
  const GET = "GET / HTTP/1.1\r\n\r\n";
  const SMALL = { limits: { bufferBytes: 16_384 } };

  it.each([
    ["a SYN without data", "", {}, {}, false],
    ["a listener whose limit has become 0", GET, { tcpct: TCPCT }, {}, false],
    ["a listener at max_connections", GET, { maxConnections: 0 }, {}, false],
    ["a POST under safe-http", `POST${GET.slice(3)}`, { synData: "safe-http" }, {}, false],
    ["a GET under safe-http", GET, { synData: "safe-http" }, {}, true],
    ["a byte more than the budget has", pattern(12_289), {}, SMALL, false],
    ["all that the budget has", pattern(12_288), {}, SMALL, true],
  ])("is run or spared for %s", (_, data, listener, options, runs) => {
    const peer = initiator(answer, listener, options);
    const actions = [];
    peer.rig.engine.observer = ({ action }) => actions.push(action);
    const sent = handOver(peer, { data });
    expect([sent.map(({ text }) => text), actions]).toEqual(
      runs ? [["ok"], ["accelerated_open"]] : [[""], ["handshake"]],
    );
    expect(peer.rig.leftovers()).toEqual({});
  });

  it.each([
    ["tcpct_bad_options", "no Cookie", { options: [] }, () => {}],
    ["tcpct_bad_options", "Cookie-less", { options: [option.cookieless()] }, () => {}],
    ["tcpct_bad_options", "no timestamps", { timestamps: null }, () => {}],
    ["tcpct_bad_options", "two Cookies", { options: [option.cookieless(), option.cookie(Buffer.alloc(8))] }, () => {}],
    ["no_listener", "TCPCT turned off", {}, (rig) => rig.listen()],
    ["no_listener", "its listener gone", {}, (rig) => rig.engine.setListeners([])],
  ])("hears nothing of a SYN that is dropped as %s: %s", (reason, _, fields, change) => {
    const peer = initiator(answer);
    change(peer.rig);
    expect([handOver(peer, { data: GET, ...fields }), peer.rig.drops]).toEqual([[], { [reason]: 1 }]);
  });
});

describe("the starts of unfinished answers", () => {
  const ends = endpointsOf(mappedAddress("198.18.0.2"), 40_000, mappedAddress("198.18.0.1"), 80);
  const [one, other] = [Uint8Array.of(1), Uint8Array.of(2)];

  it("are kept for seventy seconds, 4,096 at the most, and each is taken once", () => {
    const { core } = new Rig({ now: 0 }).engine;
    const answers = new PartialAnswers(core);
    const kept = Array.from({ length: 4097 }, (_, timestamp) => answers.remember(ends, timestamp, one));
    expect(kept.indexOf(false)).toBe(4096);
    expect([answers.take(ends, 7), answers.take(ends, 7)]).toEqual([one, undefined]);
    const replaced = [69_999, 70_000].map((now) => {
      core.clock.set(now);
      return answers.remember(ends, 0, other);
    });
    expect(replaced).toEqual([false, true]);
  });
});
