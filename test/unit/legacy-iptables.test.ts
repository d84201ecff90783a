import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { describe, expect, it } from "vitest";
import { finish } from "../../agent/base/steps.js";
import { dropsOf, effectsNamed } from "../../agent/control/protection/firewall/contrast.js";
import { listingOf, travel } from "../../agent/control/protection/firewall/journey.js";
import { Doubt, TcpFlag, TrackingState } from "../../agent/control/protection/firewall/packet.js";
import { Rulebook } from "../../agent/control/protection/firewall/rulebook.js";
import { Ruleset } from "../../agent/linux/nftables.js";
import { legacyChainsOf } from "../../agent/linux/xtables-rules.js";
import { parsePrefix } from "../../agent/wire/address.js";

// The file has each table as the kernel returned it, beside the rules that iptables-legacy-restore 1.8.9 was given.
const recorded = JSON.parse(readFileSync("test/unit/recorded/legacy-iptables.json", "utf8"));

function send(tables: string[], local: string, port: number, { device = "eth0", ...rest } = {}) {
  const chains = recorded
    .filter(({ name }) => tables.includes(name))
    .flatMap(({ family, name, outline, entries }) =>
      legacyChainsOf({
        family,
        name,
        outline: Buffer.from(outline, "base64"),
        entries: gunzipSync(Buffer.from(entries, "base64")),
      }),
    );
  const syn = { outbound: false, flags: TcpFlag.syn, state: TrackingState.new };
  return finish(
    travel(new Rulebook(new Ruleset(chains)), {
      ...syn,
      local: parsePrefix(local),
      port,
      device: { index: 2, name: device },
      ...rest,
    }),
  );
}

describe.each([
  ["iptables-legacy", "198.18.15.1", "198.18.16.1"],
  ["ip6tables-legacy", "2001:db8:f::1", "2001:db8:10::1"],
])("%s", (program, inside, outside) => {
  const place = (rule: string, chain = "INPUT") => `${rule} of chain ${chain} in ${program} -t filter`;
  const POLICY = [place("the policy")];
  const dropsAt = (port: number, more?, local = inside) =>
    dropsOf(send(["filter"], local, port, more)).map((drop) => drop.place);

  it("applies the policy past other protocols, fragments, an empty chain and rules without a verdict", () => {
    expect(send(["filter"], inside, 99).passes).toBe(false);
    expect(dropsAt(99)).toEqual(POLICY);
  });

  it("compares the local address under its mask", () => {
    expect([dropsAt(1), dropsAt(1, {}, outside)]).toEqual([[], POLICY]);
    expect([dropsAt(2), dropsAt(2, {}, outside)]).toEqual([POLICY, []]);
  });

  it("leaves open what hangs on the client, or on a rate", () => {
    const verdicts = (port: number) => send(["filter"], inside, port).effects.map(({ name, doubt }) => [name, doubt]);
    expect(verdicts(3)).toEqual([
      ["early drop", Doubt.client],
      ["drop", Doubt.none],
    ]);
    expect(verdicts(10)).toEqual([
      ["accept", Doubt.sharedRate],
      ["drop", Doubt.none],
    ]);
  });

  it("compares devices by their whole names, or up to a plus", () => {
    expect(["eth12", "et"].map((device) => dropsAt(4, { device }))).toEqual([[], POLICY]);
    expect(["eth0", "eth01"].map((device) => dropsAt(5, { device }))).toEqual([POLICY, []]);
    expect(["eth0", "eth1"].map((device) => dropsAt(99, { device, outbound: true }))).toEqual([
      [],
      [place("rule 1", "OUTPUT")],
    ]);
  });

  it("comes back from a jump, but not from a goto", () => {
    expect([6, 7, 8].map((port) => dropsAt(port))).toEqual([[], [place("rule 1", "away")], POLICY]);
  });

  it("asks every match of a rule", () => {
    const others = [{ flags: TcpFlag.ack }, { state: TrackingState.invalid }];
    expect([{}, ...others].map((more) => dropsAt(9, more))).toEqual([[], POLICY, POLICY]);
  });

  it("finds Docker's NAT for its port alone, and says how to list the rule", () => {
    const natOf = (port: number, more?) => effectsNamed(send(["nat"], inside, port, more), "nat");
    const [diversion] = natOf(80);
    expect(diversion.place).toBe(`rule 2 of chain DOCKER in ${program} -t nat`);
    expect(listingOf(diversion.place)).toContain(`\`${program} -t nat -nvL --line-numbers\``);
    expect(natOf(79)).toEqual([]);
    expect(natOf(80, { device: "docker0" })).toEqual([]);
  });
});

it("takes the raw table before the mangle table", () => {
  expect([["mangle"], ["mangle", "raw"]].map((tables) => send(tables, "198.18.0.1", 81).passes)).toEqual([true, false]);
});

it("finds a clamp of the MSS", () => {
  const synAck = send(["mangle"], "198.18.0.1", 80, { outbound: true, flags: TcpFlag.syn | TcpFlag.ack });
  expect(effectsNamed(synAck, "mss")).toMatchObject([{ value: 1000 }]);
});
