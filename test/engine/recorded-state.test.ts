import { readFileSync, writeFileSync } from "node:fs";
import { deserialize, serialize } from "node:v8";
import { gunzipSync, gzipSync } from "node:zlib";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { now } from "../../agent/base/clock.js";
import { FORMAT } from "../../agent/upgrade/messages.js";
import { restoreEngine, saveEngine } from "../../agent/upgrade/state/engine-state.js";
import { abandonRelays, proxyApplication, upstreamSockets } from "../../agent/upgrade/state/proxy-state.js";
import { errno, Rig as ProxyRig, pass, useFakeClock } from "../unit/proxy/rig.js";
import { textOf } from "./support/peer.js";
import { Rig, SECOND } from "./support/rig.js";
import { TCPCT, TcpctPeer } from "./support/tcpct-peer.js";

// A released format's sample is never made again: if it no longer opens, raise FORMAT and convert the earlier state.
// RECORD_STATE=1 writes the sample of the present format.

const sampleOf = (format) => `test/unit/released/upgrade-${format}.v8.gz`;
const LONG_ANSWER = "0123456789".repeat(2000);

useFakeClock();

/** An engine and its proxy, with clients at different points. The same script gives the same state every time. */
function converse() {
  const proxy = new ProxyRig();
  const rig = new Rig({ listener: { accept: proxy.accept, service: proxy.service, tcpct: TCPCT } });
  const talk = (peer, text) => {
    peer.open().send("A", { data: text });
    if (proxy.last.connected) proxy.last.accepts();
    return { peer, upstream: proxy.last };
  };
  const turn = () => rig.inject();
  const idle = talk(rig.peer({ family: 6 }), "idle");
  const tcpct = talk(rig.peer({}, TcpctPeer), "tcpct");
  const gap = talk(rig.peer(), "one ");
  gap.peer.send("A", { seq: 9, data: "three" });
  const lossy = talk(rig.peer(), "GET");
  lossy.upstream.says(LONG_ANSWER, { thenEnds: true });
  turn();
  lossy.peer.send("A", { ack: 1, sack: [[2001, 6001]] });
  const over = talk(rig.peer(), "over");
  over.upstream.ends();
  turn();
  over.peer.send("FA");
  proxy.behaviour["198.18.0.10"] = "silent";
  const dialing = { peer: rig.peer() };
  dialing.peer.fastOpen("early");
  dialing.upstream = proxy.last;
  proxy.behaviour["198.18.0.10"] = "refuses";
  const retrying = talk(rig.peer(), "again");
  retrying.upstream.fails(errno.ECONNREFUSED);
  return { rig, proxy, idle, tcpct, gap, lossy, over, dialing, retrying };
}

function save({ rig, proxy }) {
  return serialize(saveEngine(rig.engine, proxyApplication(proxy.proxies), true));
}

/** Gives the scene a new engine and proxy, made from `state`, on the same sockets. */
function restore({ rig, proxy }, state) {
  const sockets = upstreamSockets(proxy.proxies);
  const { host } = proxy.proxies;
  proxy.proxies.host = { ...host, sockets: { close: () => {} } };
  abandonRelays(proxy.proxies);
  proxy.proxies = new proxy.proxies.constructor(proxy.proxies.log, {}, host);
  rig.renew();
  rig.listen({ accept: proxy.proxies.acceptor(":443", proxy.service), tcpct: TCPCT });
  restoreEngine(rig.engine, proxyApplication(proxy.proxies, sockets), deserialize(state));
  rig.inject();
}

/** A state holds the uptime of the machine that recorded it, and an upgrade never leaves its machine. */
function setClock(time) {
  const [read, offset] = [performance.now.bind(performance), time - now()];
  const clock = vi.spyOn(performance, "now").mockImplementation(() => read() + offset);
  onTestFinished(() => clock.mockRestore());
}

if (process.env.RECORD_STATE) it("records", () => writeFileSync(sampleOf(FORMAT), gzipSync(save(converse()))));

const states = Array.from({ length: FORMAT }, (_, index) => [
  `the sample of format ${index + 1}`,
  () => gunzipSync(readFileSync(sampleOf(index + 1))),
]);

describe.each([["a state that was just saved", save], ...states])("%s", (_, stateOf) => {
  it("lets every conversation go on", async () => {
    const scene = converse();
    restore(scene, stateOf(scene));
    const { rig, proxy, idle, tcpct, gap, lossy, over, dialing } = scene;
    setClock(dialing.upstream.owner.dialer.startedAt);
    expect([over.peer.state, dialing.peer.state, rig.gauge("pending")]).toEqual(["TIME-WAIT", "SYN-RECEIVED", 1]);

    for (const { peer, upstream } of [idle, tcpct]) {
      peer.send("A", { data: " more" });
      upstream.says("answer");
      rig.inject();
      expect([upstream.sent.slice(-5), textOf(peer.take())]).toEqual([" more", "answer"]);
    }
    gap.peer.send("A", { seq: 5, data: "two " });
    expect(gap.upstream.sent).toBe("one two three");
    dialing.upstream.accepts();
    expect(dialing.upstream.sent).toBe("early");
    proxy.behaviour = {};
    await pass(SECOND);
    expect(proxy.last.sent).toBe("again");

    const rest = lossy.peer.send("A", { ack: 6001 }).concat(lossy.peer.wait(SECOND));
    while (!rest.at(-1).flags.includes("F")) rest.push(...lossy.peer.send("A"));
    for (const { seq, text } of rest) expect(text).toBe(LONG_ANSWER.slice(seq - 1, seq - 1 + text.length));
    expect([lossy.peer.heard, rig.faulted]).toEqual([LONG_ANSWER.length + 2, false]);
  });
});
