import { describe, expect, test } from "vitest";
import { MAX_LISTENERS } from "../../agent/abi/ledger.js";
import { assignSlots } from "../../agent/workers/slots.js";
import { requireSupportedLink } from "../../agent/xdp/requirements.js";

describe("slots", () => {
  const named = (...names) => names.map((name) => ({ name }));
  const [busy, idle] = [() => false, () => true];

  test("a listener keeps its slot whatever its place in the file", () => {
    const first = assignSlots([], named(":80", ":443"), idle);
    expect(assignSlots(first, named(":25", ":443", ":80"), idle).map(({ slot }) => slot)).toEqual([2, 1, 0]);
  });

  test("a removed listener's slot is reused only once its connections have gone", () => {
    const removed = assignSlots(assignSlots([], named(":80"), idle), named(":81"), idle);
    expect(removed).toEqual([
      { name: ":81", slot: 1, retired: false },
      { name: ":80", slot: 0, retired: true },
    ]);
    expect(assignSlots(removed, named(":81", ":82"), busy).map(({ slot }) => slot)).toEqual([1, 2, 0]);
    expect(assignSlots(removed, named(":81", ":82"), idle).map(({ slot }) => slot)).toEqual([1, 0]);
    expect(assignSlots(removed, named(":80"), busy)[0]).toEqual({ name: ":80", slot: 0, retired: false });
  });

  test("too many are refused", () => {
    const names = Array.from({ length: MAX_LISTENERS + 1 }, (_, index) => `:${index + 1}`);
    expect(() => assignSlots([], named(...names), idle)).toThrow(/257 listeners/);
  });
});

// These take the link as netlink describes it, since not every kernel that runs the tests can make such devices.
describe("interfaces that cannot be served are refused by name", () => {
  const check = (link) => () => requireSupportedLink({ ethernet: true, ...link }, (index) => ["bond0", "eth0"][index]);

  test("a bond", () => expect(check({ name: "bond0", kind: "bond" })).toThrow(/bond0 is a bond/));
  test("a bond's member", () =>
    expect(check({ name: "eth1", master: { index: 0, kind: "bond" } })).toThrow(/eth1 is a member of the bond bond0/));
  test("a VLAN device, whose parent is named", () =>
    expect(check({ name: "eth0.7", kind: "vlan", parent: 1 })).toThrow(/eth0\.7 is a VLAN device\. Attach to eth0,/));
  test("but not a bridge's port", () =>
    expect(check({ name: "eth1", master: { index: 0, kind: "bridge" } })).not.toThrow());
});
