import { beforeAll, describe, expect, it, vi } from "vitest";
import { Challenges } from "../../agent/control/protection/challenges.js";
import { KernelView } from "../../agent/xdp/kernel-view.js";
import { option, parseTcp } from "../kit/index.js";
import { FAMILIES, serve } from "../support/index.js";
import { ackOf, CLIENT_ISN, newFlow, PORT, sharedRig, syn } from "./rig.js";

// ../e2e/challenges.test.ts has Linux's answers.

const rig = sharedRig();

beforeAll(() => serve(rig.host, { port: PORT }, () => {}));

describe.each(FAMILIES)("over IPv%i", (family) => {
  async function challenge() {
    await rig.listen({ mode: "kernel", synCookies: "always" });
    const synAck = rig.run(syn(newFlow(family))).reply;
    rig.run(ackOf(synAck));
    const [view, send, onProof] = [new KernelView(rig.front), vi.fn(), vi.fn()];
    const challenges = new Challenges(view, { send } as never);
    for (let count = 0; count < 2; count++) challenges.send(rig.slot, view.watches(rig.slot)[0], onProof);
    expect(send).toHaveBeenCalledOnce();
    const sent = parseTcp(Buffer.from(send.mock.calls[0][1]));
    const report = (start: number, spec = {}) =>
      rig.outcome(ackOf(synAck, { options: [option.nop(2), option.sack([start, start + 1])], ...spec }));
    const hear = () => ({ ...challenges.hear(rig.slot), proofs: onProof.mock.calls.length });
    return { synAck, sent, report, hear };
  }

  it("a challenge is one byte from before the stream, and acknowledges nothing", async () => {
    const { synAck, sent } = await challenge();
    expect(sent).toMatchObject({ flags: "A", ack: CLIENT_ISN + 1, data: Buffer.of(0), checksum: "right" });
    expect(sent.timestamps.value).toBe(synAck.timestamps.value);
    expect((synAck.seq - 1 - sent.seq) >>> 0).toBeLessThan(1 << 15);
  });

  it("its report is a proof, also behind a retransmission, and draws no reset from the kernel", async () => {
    const { synAck, sent, report, hear } = await challenge();
    rig.run(ackOf(synAck, { data: "x" }));
    expect(hear()).toEqual({ heard: false, open: true, proofs: 0 });
    expect(report(sent.seq, { seq: CLIENT_ISN + 1_000_000 })).toBe("drop: early_segment");
    expect(hear()).toEqual({ heard: true, open: false, proofs: 1 });
  });

  it("a forger gets one guess", async () => {
    const { sent, report, hear } = await challenge();
    for (const start of [sent.seq - 1, sent.seq]) report(start >>> 0);
    expect(hear()).toEqual({ heard: false, open: false, proofs: 0 });
  });
});
