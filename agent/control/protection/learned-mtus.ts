import { MAX_LEARNED_MTUS } from "../../abi/protection.js";
import type { Steps } from "../../base/steps.js";
import { listLearnedMtus } from "../../linux/route.js";
import type { KernelView } from "../../xdp/kernel-view.js";
import { MirroredMap } from "../../xdp/mirrored-map.js";

/** Keeps XDP's copy of the path MTUs that the kernel has learned, of which it announces none. */
export class LearnedMtus {
  private readonly map: MirroredMap;

  constructor(private readonly view: KernelView) {
    this.map = new MirroredMap(view.front.map("learned_mtus"));
  }

  *follow(): Steps<void> {
    const half = MAX_LEARNED_MTUS / 2;
    const all = [...(yield* listLearnedMtus(false, half)), ...(yield* listLearnedMtus(true, half))];
    yield* this.map.replaceInSteps(
      all.map(({ address, mtu }) => ({ key: Buffer.from(address), value: Buffer.from(Uint32Array.of(mtu).buffer) })),
    );
    this.view.describeHost({ learnedMtus: all.length });
  }
}
