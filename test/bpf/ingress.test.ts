import { copyFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, it, onTestFinished, vi } from "vitest";
import { BpfObject, BpfProgram, ingressPrograms, programName } from "../../agent/linux/libbpf.js";
import { findLink } from "../../agent/linux/link.js";
import { compileBpf, currentObjects } from "../../agent/xdp/compile.js";
import { Ingress } from "../../agent/xdp/ingress.js";
import { sharedNetwork, testNetwork } from "../support/index.js";
import { sharedRig } from "./rig.js";

const net = sharedNetwork();
const rig = sharedRig(() => net.server);

it("moves the TC program ahead of each newcomer, and is never away meanwhile", async () => {
  const { lab, server } = await testNetwork();
  const { index } = server.port;
  const path = join(lab.folder, "accept-all.o");
  await compileBpf(join(import.meta.dirname, "../e2e/hosts/accept-all.c"), path);
  const names = () => ingressPrograms(index).map(programName);
  const ingress = new Ingress(rig.front);
  const attach = BpfProgram.prototype.attachIngress;
  server.inside(() => {
    const interfaces = [findLink(server.port.name)];
    ingress.keepOn(interfaces);
    for (let newcomers = 1; newcomers <= 3; newcomers++) {
      const object = BpfObject.load(path);
      const link = object.program("accept_all").attachIngress(index);
      lab.defer(() => [link, object].map((each) => each.close()));
      let during: string[];
      vi.spyOn(BpfProgram.prototype, "attachIngress").mockImplementationOnce(function (device) {
        during = names();
        return attach.call(this, device);
      });
      ingress.keepOn(interfaces);
      expect(during).toContain("tfoctl_ingress");
      expect(names()).toEqual(["tfoctl_ingress", ...Array(newcomers).fill("accept_all")]);
    }
    ingress.close();
    expect(names()).not.toContain("tfoctl_ingress");
  });
});

it("loads a program's twin after another release has replaced its file", async () => {
  const path = join(net.lab.folder, "front.o");
  copyFileSync((await currentObjects()).whole, path);
  const object = BpfObject.load(path);
  onTestFinished(() => object.close());
  rmSync(path);
  const twin = object.loadVariant("tfoctl_ingress", 0);
  onTestFinished(() => twin.close());
  expect(twin.program("tfoctl_ingress").id).not.toBe(object.program("tfoctl_ingress").id);
});
