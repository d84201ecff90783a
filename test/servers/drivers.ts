import { beforeAll, describe, expect, test } from "vitest";
import {
  BOTH_LISTENERS,
  connectBy,
  expectService,
  expectServiceInFlood,
  type GuestAgent,
  type KERNELS,
  NGINX_LISTEN,
  sharedGuest,
  startGuestAgent,
  startGuestNginx,
  untilServed,
} from "./lab/index.js";

const virtio = "virtio-net-pci";
/** `native` lists the kernels on which the agent must get native mode. */
const NICS = [
  { what: "virtio", model: virtio, mtu: 1500, native: ["6.1", "6.12"] },
  { what: "virtio with two queues", model: virtio, mtu: 1500, queues: 2, native: ["6.1", "6.12"] },
  { what: "virtio with fixed hardware GRO", model: virtio, mtu: 1500, options: "ctrl_guest_offloads=off", native: [] },
  { what: "e1000e", model: "e1000e", mtu: 1500, native: [] },
  { what: "vmxnet3", model: "vmxnet3", mtu: 1500, native: ["6.12"] },
  { what: "virtio", model: virtio, mtu: 9000, native: ["6.12"] },
  { what: "virtio with two queues", model: virtio, mtu: 9000, queues: 2, native: ["6.12"] },
].map((nic, index) => ({ ...nic, name: `eth${index}`, tap: `tap${index}` }));

/** Each kernel has a file of its own, so that the two run side by side. */
export function testDrivers(kernel: (typeof KERNELS)[number]): void {
  const net = sharedGuest({ kernel, nics: NICS, cpus: 2 });
  beforeAll(() => startGuestNginx(net.server, NGINX_LISTEN));

  // An agent offers the MSS of its smallest MTU, so jumbo frames need one of their own.
  describe.each([1500, 9000])("at MTU %i", (mtu) => {
    const nics = NICS.filter((nic) => nic.mtu === mtu);
    let agent: GuestAgent;

    beforeAll(async () => {
      const names = JSON.stringify(nics.map(({ name }) => name));
      agent = await startGuestAgent(net.server, `interface = ${names}\n${BOTH_LISTENERS}`);
    });

    test("each NIC is in the best mode that it has, with all its queues", async () => {
      const devices = (await agent.status()).interfaces.flatMap((served) => served.devices);
      expect(devices).toMatchObject(
        nics.map(({ name, native, queues }) => ({
          name,
          xdpMode: native.includes(kernel) ? "native" : "generic",
          ...(queues && { queues }),
        })),
      );
    });

    test("doctor says the same, and names the cause of each generic mode", async () => {
      const { output } = await net.server.attempt("tfoctl doctor --json");
      const findings = JSON.parse(output);
      expect(findings.filter(({ level }) => level === "fail")).toEqual([]);
      expect(findings.filter(({ check }) => check === "driver mode").map(({ summary }) => summary)).toEqual(
        nics.map(({ name, native, options }) => {
          if (native.includes(kernel)) return expect.stringMatching(`of ${name} (has|will be tried in) native`);
          const cause = options ? "hardware GRO" : mtu > 1500 ? "the MTU is 9000" : "the driver .* has no native XDP";
          return expect.stringMatching(`^XDP will be generic on ${name}: ${cause}`);
        }),
      );
    });

    test.each(nics)("$what serves Fast Open and bytes both ways", async ({ name, tap }) => {
      await connectBy(net, name, tap);
      await untilServed(net);
      await expectService(net);
    });

    test.each(nics)("$what does so in a flood", async ({ name, tap }) => {
      await connectBy(net, name, tap);
      await untilServed(net);
      await expectServiceInFlood(net, agent);
    });
  });
}
