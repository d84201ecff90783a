import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { geometryFor } from "../../agent/drivers/geometry.js";
import { decide } from "../../agent/xdp/decision.js";
import { KNOWN_DRIVERS } from "../../agent/xdp/known-drivers.js";

const NATIVE = { native: true, redirect: true, transmit: true, multiBuffer: false };
const NONE = { native: false, redirect: false, transmit: false, multiBuffer: false };
const BEFORE_6_3 = { declared: undefined };
const AUTO = { xdpMode: "auto", zeroCopy: false };

const device = (driver, { mtu = 1500, ...rest } = {}) => ({
  link: { name: "eth0", mtu },
  driver,
  declared: NATIVE,
  features: {},
  ...rest,
});
const combined = (count, most) => ({ rx: 0, tx: 0, combined: count, most });

test.each([
  ["ena", { mtu: 3498, channels: combined(4, 8) }, "copy"],
  ["gve", { channels: { rx: 2, tx: 2, combined: 0, most: 4 } }, "inbox"],
  ["ixgbevf", { declared: { ...NATIVE, redirect: false } }, "inbox"],
  ["ice", { mtu: 9000, declared: { ...NATIVE, multiBuffer: true } }, "inbox"],
  ["virtio_net", { features: { "rx-gro-hw": "on" } }, "copy"],
  ["unheard_of", BEFORE_6_3, "copy"],
])("%s with %j is native, and delivers by %s", (driver, state, delivery) => {
  const multiBuffer = state.mtu === 9000;
  expect(decide(device(driver, state), AUTO)).toEqual({ mode: "native", multiBuffer, delivery });
});

test.each([
  ["ena", { mtu: 9001, channels: combined(8, 8), declared: NONE }, /half.*9001/, /combined 4\. .*mtu 3498$/],
  ["mlx5_core", { features: { "rx-lro": "on" }, declared: NONE }, /LRO/, /-K eth0 lro off$/],
  ["mlx5_core", { mtu: 9000, features: { rx_striding_rq: "on" } }, /hides the headers/, /rx_striding_rq off$/],
  ["hv_netvsc", {}, /virtual function/, /xdp_mode = "native"$/],
  ["virtio_net", { features: { "rx-gro-hw": "fixed" } }, /hardware GRO/, /hypervisor/],
  ["virtio_net", { mtu: 9000, ...BEFORE_6_3 }, /MTU is 9000/, /mtu 3506$/],
  // No setting would help these, so none is suggested.
  ["gve", { mtu: 8896, channels: { rx: 4, tx: 4, combined: 0, most: 4 }, declared: NONE }, /no native XDP/, /^$/],
  ["gve", { channels: { rx: 4, tx: 4, combined: 0, most: 4 }, ...BEFORE_6_3 }, /no native XDP/, /^$/],
  ["vmxnet3", { mtu: 9000, ...BEFORE_6_3 }, /no native XDP/, /^$/],
  ["e1000e", BEFORE_6_3, /no native XDP/, /^$/],
])("%s with %j is generic, and says why", (driver, state, reason, remedy) => {
  const { mode, fallback } = decide(device(driver, state), AUTO);
  expect([mode, fallback?.reason, fallback?.remedy ?? ""]).toEqual([
    "generic",
    expect.stringMatching(reason),
    expect.stringMatching(remedy),
  ]);
  const insist = () => decide(device(driver, state), { ...AUTO, xdpMode: "native" });
  if (driver === "hv_netvsc") expect(insist()).toMatchObject({ mode: "native", delivery: "inbox" });
  else expect(insist).toThrow(reason);
});

test("zero-copy is taken only when asked for, in frames that a stalled engine cannot use up", () => {
  expect(decide(device("ixgbe"), AUTO).delivery).toBe("copy");
  expect(decide(device("ixgbe"), { ...AUTO, zeroCopy: true }).delivery).toBe("zero-copy");
  const { frameBytes, spareFrames } = geometryFor("zero-copy", 1500, 64, 4096);
  expect(frameBytes).toBe(4096);
  expect(spareFrames).toBeGreaterThan(4096);
});

test("the drivers' table in the manual is the agent's; `npx vitest run test/unit/drivers -u` rewrites it", async () => {
  const rows = Object.entries(KNOWN_DRIVERS).map(([name, known]) => {
    const offloads = [...(known.refusesOffloads ?? []), ...(known.refusesFixedOffloads ?? [])];
    const needs = [
      known.nativeSince && `Linux ${known.nativeSince}`,
      known.prefersGeneric && `\`xdp_mode = "native"\`, since ${known.prefersGeneric}`,
      known.needsHalfTheChannels && "half of the channels unused",
      ...offloads.map((offload) => `\`${offload}\` off`),
      known.largestMtu && `\`xdp.frags\` for an MTU above ${known.largestMtu}`,
      known.jumboBlocker && `\`${known.jumboBlocker}\` off for such an MTU`,
    ].filter(Boolean);
    const native = known.genericOnly ? "It has none" : needs.join("; ") || "Nothing more than it declares";
    return `| \`${name}\` | ${known.found} | ${known.evidence} | ${native} |\n`;
  });
  const page = readFileSync("docs/interfaces.md", "utf8");
  const rewritten = page.replace(/(?<=^\| Driver .*\n\| ---.*\n)(\|.*\n)*/m, () => rows.join(""));
  expect(rewritten).toContain(rows[0]);
  await expect(rewritten).toMatchFileSnapshot("../../docs/interfaces.md");
});
