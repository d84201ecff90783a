import { expect, test, vi } from "vitest";
import { now } from "../../../agent/base/clock.js";
import { latestNews } from "../../../agent/proxy/news.js";
import { systemResolver } from "../../../agent/proxy/resolver.js";
import { NAMED, pass, Rig, TCP, UNIX, useFakeClock } from "./rig.js";

useFakeClock();
const [A, B, C] = ["198.18.0.21", "198.18.0.22", "2001:db8::23"];

async function resolving(addresses, behaviour = {}) {
  const rig = new Rig(NAMED, { names: { [NAMED.host]: addresses }, behaviour });
  await pass(0);
  const becomes = async (next) => {
    rig.names[NAMED.host] = next;
    await pass(5000);
    return rig.news.addresses;
  };
  return { rig, becomes };
}

test("a name is resolved every five seconds, and opens no connection", async () => {
  const { rig, becomes } = await resolving([A]);
  expect(await becomes([B])).toEqual([B]);
  await pass(9999);
  expect([rig.lookups, rig.sockets, rig.news.answer]).toEqual([3, [], "unknown"]);
});

test("known addresses keep their order however the resolver turns them", async () => {
  const { becomes } = await resolving([A, B, A]);
  expect(await becomes([C, B, A])).toEqual([A, B, C]);
  expect(await becomes([C, B])).toEqual([B, C]);
});

test("an answer stands while one of the addresses does", async () => {
  const { rig, becomes } = await resolving([A]);
  rig.open("hello");
  const at = now();
  await becomes([A, B]);
  expect(rig.news).toMatchObject({ answer: "accepted", at });
  await becomes([C]);
  expect(rig.news.answer).toBe("unknown");
});

test.each([
  [undefined, "no such name"],
  [["fe80::1%eth0"], "it has no usable address"],
])("the last addresses outlast a resolver that gives %o", async (next, error) => {
  const { rig, becomes } = await resolving([A]);
  expect([await becomes(next), rig.news.answer]).toEqual([[A], "unknown"]);
  const message = "The upstream's name does not resolve";
  expect(rig.logged).toEqual([{ level: "warn", message, upstream: "app.test:80", error, kept: 1 }]);
});

test("a name that never resolved says so, until it does", async () => {
  const { rig, becomes } = await resolving(undefined);
  expect(rig.news.answer).toBe("unresolved");
  expect([await becomes([A]), rig.news.answer]).toEqual([[A], "unknown"]);
});

test("a crowd of failures costs one query a second", async () => {
  const { rig } = await resolving([A], { [A]: "refuses" });
  const crowd = () => Array.from({ length: 5 }, () => rig.open("hello").handler.onClose("reset"));
  const lookupsAfter = async (milliseconds) => {
    await pass(milliseconds);
    crowd();
    return rig.lookups;
  };
  expect([await lookupsAfter(999), await lookupsAfter(1), await lookupsAfter(999)]).toEqual([1, 2, 2]);
  await pass(4000);
  expect(rig.lookups).toBe(2);
});

test("an address that was dropped during its handshake does not come back", async () => {
  const { rig, becomes } = await resolving([A], { [A]: "silent" });
  rig.open("hello");
  await becomes([B]);
  rig.last.accepts();
  expect([rig.last.sent, rig.news.addresses]).toEqual(["hello", [B]]);
});

test("a reload resolves at once, and listeners share an upstream", async () => {
  const { rig } = await resolving([A]);
  rig.open("hello");
  rig.names[NAMED.host] = [A, B];
  for (const listener of [":80", ":81"]) rig.proxies.acceptor(listener, rig.service);
  rig.proxies.retain([rig.service]);
  await pass(0);
  expect([rig.lookups, rig.proxies.news()]).toMatchObject([
    2,
    { "app.test:80": { answer: "accepted", addresses: [A, B] } },
  ]);
});

test.each([false, true])("a removed upstream is forgotten (during a query: %s)", async (duringQuery) => {
  const { rig } = await resolving([A]);
  if (duringQuery) rig.proxies.acceptor(":80", rig.service);
  rig.proxies.retain([]);
  await pass(0);
  expect([rig.proxies.news(), vi.getTimerCount()]).toEqual([{}, 0]);
});

test.each([
  [TCP, "198.18.0.10:80", [TCP.host]],
  [{ ...TCP, host: C }, `[${C}]:80`, [C]],
  [UNIX, "unix:/run/app.sock", []],
])("%o needs no resolver", async (upstream, name, addresses) => {
  const rig = new Rig(upstream);
  await pass(10_000);
  expect([rig.lookups, rig.proxies.news()]).toEqual([0, { [name]: { answer: "unknown", at: 0, addresses } }]);
});

test("an address with a zone is refused by name", () => {
  expect(() => new Rig({ ...TCP, host: "fe80::1%eth0" })).toThrow(
    expect.objectContaining({
      code: "TFOCTL_BAD_UPSTREAM",
      message: expect.stringMatching(/fe80::1%eth0.*without a zone/),
    }),
  );
});

test("the system's resolver gives localhost's IPv4 address first", async () => {
  expect((await systemResolver("localhost"))[0]).toBe("127.0.0.1");
});

test("the latest news of each upstream wins", () => {
  const [early, late] = [{ at: 1 }, { at: 2 }];
  const sources = [
    { one: late, two: early },
    { one: early, two: late, three: early },
  ];
  expect(latestNews(sources)).toEqual({ one: late, two: late, three: early });
});
