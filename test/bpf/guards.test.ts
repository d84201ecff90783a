import fc from "fast-check";
import { afterEach, describe, expect, it } from "vitest";
import { MemoryMap } from "../../agent/linux/memory-map.js";
import { isOneSafeRequest } from "../../agent/tcp/fast-open/safe-http.js";
import { option, parseTcp, tcpFrame } from "../kit/index.js";
import { FAMILIES, serve, sharedNetwork } from "../support/index.js";
import { cookieFor, fastOpenSyn, LINUX_OPTIONS, monotonicMs, newFlow, sharedRig, syn } from "./rig.js";

// What XDP does to a SYN on its way to a server of the kernel's. test/e2e/adoption.test.ts shows what the server gets.

const net = sharedNetwork();
const rig = sharedRig(() => net.server);
const MEMORY_BYTES = 16 << 20;
const TICK_MS = 8192;
let port = 8000;
let source = 0;

async function start(listener = {}) {
  await serve(net.server, { port: ++port, fastOpenQueue: 1024 }, () => {});
  await rig.listen({ mode: "kernel", port, ...listener });
}

/** Each from a source of its own, so that none waits for a seat. */
const newSyn = (spec = {}, family = 4) => ({ ...fastOpenSyn({ ...newFlow(family, ++source), dport: port }), ...spec });

/** What was counted, having checked that the kernel would do as that says. */
function resultOf(spec): string {
  const { outcome, counted, frame } = rig.run(spec);
  const [result] = Object.keys(counted).filter((name) => name !== "kernel");
  expect(outcome).toBe("pass");
  const [sent, passed] = [tcpFrame(spec), frame].map((each) => parseTcp(each));
  expect(passed).toMatchObject({ data: sent.data, checksum: "right" });
  expect(passed.fastOpen.equals(cookieFor(spec)), result).toBe(result === "accepted");
  return result;
}

function withMemory(change: (entries: Uint32Array) => unknown): void {
  const memory = new MemoryMap(MEMORY_BYTES, rig.front.map("replay_memory").fd);
  change(new Uint32Array(memory.buffer));
  memory.release();
}

const liveEntry = () => 0xfffff000 | (Math.floor(monotonicMs() / TICK_MS) & 0xfff);
afterEach(() => withMemory((entries) => entries.fill(0)));

describe.each(FAMILIES)("the replay memory over IPv%i", (family) => {
  it("lets a SYN's data through once, and takes no other SYN for it", async () => {
    await start();
    const first = newSyn({}, family);
    const syns = [first, first, { ...first, data: "GET /other" }, { ...first, seq: 7 }, { ...first, sport: 7 }, first];
    expect(syns.map(resultOf)).toEqual(["accepted", "replayed", "replayed", "accepted", "accepted", "replayed"]);
  });

  it("spoils a cookie at an odd offset, or in the experimental form, and keeps the checksum", async () => {
    await start();
    for (const form of [option.fastOpen, option.fastOpenExperimental]) {
      const plain = newSyn({}, family);
      const spec = { ...plain, options: [option.nop(1), form(cookieFor(plain))] };
      expect([spec, spec].map(resultOf)).toEqual(["accepted", "replayed"]);
    }
  });
});

it("remembers for two minutes, and no longer than its ticks make it", async () => {
  await start();
  const aged = (ticks) => {
    const spec = newSyn();
    withMemory((entries) => entries.fill(0));
    resultOf(spec);
    withMemory((entries) => {
      const at = entries.findIndex(Boolean);
      entries[at] = (entries[at] & ~0xfff) | ((entries[at] - ticks) & 0xfff);
    });
    return resultOf(spec);
  };
  // A tick may pass meanwhile, which makes 14 the 15 that two minutes can span.
  expect([aged(Math.floor(120_000 / TICK_MS)), aged(16)]).toEqual(["replayed", "accepted"]);
});

it("falls back when it is full, and forgets nothing to make room", async () => {
  await start();
  const known = newSyn();
  resultOf(known);
  const other = liveEntry();
  withMemory((entries) => entries.set(entries.map((entry) => entry || other)));
  expect([newSyn(), known].map(resultOf)).toEqual(["replay_memory_full", "replayed"]);
});

it("remembers a SYN that broke a limit, since its data came after the handshake", async () => {
  await start({ maxPendingPerSource: 0 });
  const spec = newSyn();
  expect(rig.run(spec).counted).toMatchObject({ over_source_limit: 1 });
  await rig.listen({ mode: "kernel", port });
  // It gets a cookie again, since the client may hold the first.
  expect(rig.run(spec)).toMatchObject({ counted: { replayed: 1 }, reply: { flags: "SA", ack: spec.seq + 1 } });
});

it("gives such SYNs half of each bucket, and those with no valid cookie nothing", async () => {
  await start({ maxPendingPerSource: 0 });
  const other = liveEntry();
  withMemory((entries) => entries.set(entries.map((_, at) => (at % 16 < 8 ? other : 0))));
  rig.run(newSyn());
  rig.run(fastOpenSyn({ ...newFlow(), dport: port }, Buffer.alloc(8, 1)));
  withMemory((entries) => expect(entries.findIndex((entry, at) => at % 16 >= 8 && entry)).toBe(-1));
});

describe('syn_data = "safe-http"', () => {
  it.each([
    ["GET / HTTP/1.1\r\nHost: a\r\n\r\n", "accepted"],
    ["HEAD / HTTP/1.1\r\nHo", "accepted"],
    ["OPTIONS ", "accepted"],
    ["OPTIONS", "unsafe_request"],
    ["POST / HTTP/1.1\r\n\r\n", "unsafe_request"],
    ["GET / HTTP/1.1\r\n\r\nPOST /", "unsafe_request"],
    [`GET /${"a".repeat(121)}\n\n`, "accepted"],
    [`GET /${"a".repeat(121)}\n\nP`, "unsafe_request"],
    [`GET /${"a".repeat(122)}\n\nP`, "unsafe_request"],
  ])("%j is %s", async (data, result) => {
    await start({ synData: "safe-http" });
    expect(resultOf(newSyn({ data }))).toBe(result);
  });

  it("agrees with the engine on any data", async () => {
    await start({ synData: "safe-http" });
    const opening = fc.constantFrom(
      "GET ",
      "GET ",
      "HEAD ",
      "OPTIONS ",
      "GET",
      "get ",
      "HEAD",
      "OPTIONS\t",
      "PUT ",
      "G",
    );
    const filler = fc.nat(300).map((length) => "x".repeat(length));
    const rest = fc.array(fc.oneof(fc.constantFrom("\r\n", "\n", "\r", "\r\n\r\n", " ", "\0"), filler), {
      maxLength: 8,
    });
    const seen = { accepted: 0, unsafe_request: 0 };
    const property = fc.property(opening, rest, (first, pieces) => {
      const data = Buffer.from(first + pieces.join(""));
      const expected = isOneSafeRequest(data, 0, data.length) ? "accepted" : "unsafe_request";
      expect(resultOf(newSyn({ data }))).toBe(expected);
      seen[expected]++;
    });
    fc.assert(property, { numRuns: 600, seed: 14 });
    expect(Math.min(seen.accepted, seen.unsafe_request)).toBeGreaterThan(80);
  });

  it("also holds for a cookie of a key that only the server has", async () => {
    await start({ synData: "safe-http" });
    const cookie = Buffer.from("0102030405060708", "hex");
    const passed = (data) => {
      const options = [...LINUX_OPTIONS, option.fastOpen(cookie)];
      const { frame, counted } = rig.run(syn({ ...newFlow(), dport: port }, { options, data }));
      expect(counted).toEqual({ kernel: 1, invalid_cookie: 1 });
      return parseTcp(frame).fastOpen.equals(cookie);
    };
    expect(["GET /", "POST /"].map(passed)).toEqual([true, false]);
  });

  it("is off by default", async () => {
    await start();
    expect(resultOf(newSyn({ data: "POST /" }))).toBe("accepted");
  });
});
