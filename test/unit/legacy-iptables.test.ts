import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { describe, expect, it } from "vitest";
import { listingOf, travel } from "../../agent/control/protection/firewall/journey.js";
import { Doubt, TcpFlag, TrackingState } from "../../agent/control/protection/firewall/packet.js";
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
  return travel(new Ruleset(chains), {
    ...syn,
    local: parsePrefix(local),
    port,
    device: { index: 2, name: device },
    ...rest,
  });
}

describe.each([
  ["iptables-legacy", "198.18.15.1", "198.18.16.1"],
  ["ip6tables-legacy", "2001:db8:f::1", "2001:db8:10::1"],
])("%s", (program, inside, outside) => {
  const place = (rule: string, chain = "INPUT") => `${rule} of chain ${chain} in ${program} -t filter`;
  const POLICY = { [place("the policy")]: Doubt.none };
  const dropsOf = (port: number, more?, local = inside) =>
    Object.fromEntries(send(["filter"], local, port, more).drops);

  it("applies the policy past other protocols, fragments, an empty chain and rules without a verdict", () => {
    expect(send(["filter"], inside, 99).passes).toBe(false);
    expect(dropsOf(99)).toEqual(POLICY);
  });

  it("compares the local address under its mask", () => {
    expect([dropsOf(1), dropsOf(1, {}, outside)]).toEqual([{}, POLICY]);
    expect([dropsOf(2), dropsOf(2, {}, outside)]).toEqual([POLICY, {}]);
  });

  it("leaves open what hangs on the client, or on a match that it does not know", () => {
    expect(dropsOf(3)).toEqual({ [place("rule 3")]: Doubt.client, [place("the policy")]: Doubt.client });
    expect(dropsOf(10)).toEqual({ [place("the policy")]: Doubt.other });
  });

  it("compares devices by their whole names, or up to a plus", () => {
    expect(["eth12", "et"].map((device) => dropsOf(4, { device }))).toEqual([{}, POLICY]);
    expect(["eth0", "eth01"].map((device) => dropsOf(5, { device }))).toEqual([POLICY, {}]);
    expect(["eth0", "eth1"].map((device) => dropsOf(99, { device, outbound: true }))).toEqual([
      {},
      { [place("rule 1", "OUTPUT")]: Doubt.none },
    ]);
  });

  it("comes back from a jump, but not from a goto", () => {
    expect([6, 7, 8].map((port) => dropsOf(port))).toEqual([{}, { [place("rule 1", "away")]: Doubt.none }, POLICY]);
  });

  it("asks every match of a rule", () => {
    const others = [{ flags: TcpFlag.ack }, { state: TrackingState.invalid }];
    expect([{}, ...others].map((more) => dropsOf(9, more))).toEqual([{}, POLICY, POLICY]);
  });

  it("finds Docker's NAT for its port alone, and says how to list the rule", () => {
    const { diversion } = send(["nat"], inside, 80);
    expect(diversion).toEqual({ statement: "nat", place: `rule 2 of chain DOCKER in ${program} -t nat` });
    expect(listingOf(diversion.place)).toContain(`\`${program} -t nat -nvL --line-numbers\``);
    expect(send(["nat"], inside, 79).diversion).toBeUndefined();
    expect(send(["nat"], inside, 80, { device: "docker0" }).diversion).toBeUndefined();
  });
});

it("takes the raw table before the mangle table", () => {
  expect([["mangle"], ["mangle", "raw"]].map((tables) => send(tables, "198.18.0.1", 81).passes)).toEqual([true, false]);
});

it("finds a clamp of the MSS", () => {
  expect(send(["mangle"], "198.18.0.1", 80, { outbound: true, flags: TcpFlag.syn | TcpFlag.ack }).mss).toBe(1000);
});
