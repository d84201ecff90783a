import { describe, expect, test } from "vitest";
import { KERNELS, sharedGuest } from "./lab/index.js";

// The quickest check of a change to bpf/. The other files load the same programs on their way.

const LOAD = `const { Front } = await import("/usr/local/lib/tfoctl/dist/agent/xdp/front.js");
await Front.load().catch((error) => {
  console.log(error.message, error.cause?.detail?.slice(-6000));
  process.exit(1);
});
console.log(child_process.execSync("bpftool prog show").toString());`;

describe.each(KERNELS)("Linux %s's verifier", (kernel) => {
  const net = sharedGuest({ kernel });

  test("takes the programs", async () => {
    await net.server.writeFile("/run/load.mjs", `import child_process from "node:child_process";\n${LOAD}`);
    expect(await net.server.run("uname -r; node /run/load.mjs")).toMatch(new RegExp(`^${kernel}\\.[^]*tfoctl_front`));
  });
});
