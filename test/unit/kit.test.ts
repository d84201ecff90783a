import { execFileSync } from "node:child_process";
import { describe, expect, it } from "vitest";
import { concat, hex, icmpFrame, option, parseTcp, splitVerdict, tcpFrame, withVerdict } from "../kit/index.js";

/** What tcpdump, which shares nothing with the kit, makes of a frame. */
function dissect(frame) {
  const length = Buffer.alloc(4);
  length.writeUInt32LE(frame.length);
  const fileHeader = hex("d4c3b2a1 0200 0400 00000000 00000000 ffff0000 01000000");
  const input = concat(fileHeader, Buffer.alloc(8), length, length, frame);
  return execFileSync("tcpdump", ["-nevvS", "-r", "-"], { input, encoding: "utf8", stdio: "pipe" });
}

describe.each([
  { src: "198.18.0.2", dst: "198.18.0.1" },
  { src: "2001:db8::2", dst: "2001:db8::1" },
])("the packet kit, from $src", (addresses) => {
  const syn = {
    ...addresses,
    sport: 40000,
    dport: 9000,
    seq: 0xfffffffe,
    flags: "S",
    vlans: [5, 7],
    data: "odd",
    options: [option.mss(1400), option.sackPermitted(), option.timestamps(9), option.fastOpen(hex("0102030405060708"))],
  };

  it("builds a segment that tcpdump reads the same way", () => {
    const text = dissect(tcpFrame({ ...syn, ipOptions: [1, 1, 1], extensionHeaders: [60] }));
    expect(text).toMatch(/vlan 5.*vlan 7/);
    expect(text).toMatch(/Flags \[S\], cksum 0x\w+ \(correct\), seq 4294967294:1,/);
    expect(text).toMatch(/mss 1400,sackOK,TS val 9 ecr 0,tfo +cookie 0102030405060708/);
    expect(text).not.toContain("bad cksum");
  });

  it("builds an ICMP error that tcpdump reads the same way", () => {
    const quote = parseTcp(tcpFrame(syn)).packet;
    const text = dissect(icmpFrame({ ...addresses, error: "tooBig", mtu: 1280, quote }));
    expect(text).toMatch(/need to frag \(mtu 1280\)|sum ok\] ICMP6, packet too big, mtu 1280/);
    expect(text).not.toContain("wrong icmp cksum");
  });

  it.each(["right", "wrong", "pseudo"])("parses what it built, with a %s checksum", (checksum) => {
    const { options: _options, data, ...fields } = syn;
    expect(parseTcp(tcpFrame({ ...syn, checksum }))).toMatchObject({ ...fields, checksum, text: data, mss: 1400 });
  });

  it("sizes a header extension as RFC 6013 appendix A.3 does", () => {
    const pair = option.cookiePair(Buffer.alloc(14, 1), Buffer.alloc(14, 2));
    const options = [option.sackPermitted(), pair, option.mss(1460), option.userTimeout(60), option.windowScale(7)];
    const extension = { bits: 64, value: 2n ** 63n + 1n, echo: 2, options };
    expect(parseTcp(tcpFrame({ ...syn, flags: "A", options: [], extension }))).toMatchObject({
      extension: { extend: 15, value: extension.value },
      timestamps: { value: 1, echo: 2 },
      windowScale: 7,
      text: "odd",
    });
  });

  it("reads back a verdict", () => {
    const verdict = { kind: "cookieAck", sack: true, ecn: false, mss: 1460, sourceBucket: 70000 };
    expect(splitVerdict(withVerdict(verdict, tcpFrame(syn)))).toMatchObject({ verdict, frame: tcpFrame(syn) });
  });
});
