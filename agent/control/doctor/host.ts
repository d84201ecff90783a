import { existsSync } from "node:fs";
import { release } from "node:os";
import { messageOf } from "../../base/error.js";
import { AGENT_CAPABILITIES, requireCapabilities } from "../../linux/capabilities.js";
import { clockDiscipline } from "../../linux/clock.js";
import { libbpfVersion } from "../../linux/libbpf.js";
import { close, errno, SOCK_CLOEXEC, SystemError, socket } from "../../linux/libc.js";
import { SOCK_RAW } from "../../linux/socket.js";
import { Front } from "../../xdp/front.js";
import { kernelListenersUnsupported, requireSupportedCpu, supportsKernelListeners } from "../../xdp/requirements.js";
import type { KeylessSetup } from "../setup.js";
import { attempt, type Finding, fail, note, ok, warn } from "./finding.js";

const AF_XDP = 44;
const KERNEL_BTF = "/sys/kernel/btf/vmlinux";

export async function checkHost(setup: KeylessSetup | undefined): Promise<Finding[]> {
  const libbpf = await attempt("libbpf", () => `libbpf ${libbpfVersion()} is installed.`);
  const basics = [
    await checkKernel(),
    await attempt("capabilities", () => {
      requireCapabilities();
      return `This process has ${AGENT_CAPABILITIES.join(", ")}.`;
    }),
    libbpf,
  ];
  // Trying is the only true test of a kernel, since distributions backport features. Nothing is attached.
  const trials = basics.every(({ level }) => level === "ok") ? [await checkPrograms(), checkSockets(setup)] : [];
  return [...basics, ...trials, ...(libbpf.level === "ok" ? [checkKernelMode(setup)] : []), checkClock(setup)];
}

async function checkKernel(): Promise<Finding> {
  if (!existsSync(KERNEL_BTF)) {
    const remedy = "Boot Linux 6.1 or later, built with CONFIG_DEBUG_INFO_BTF, as distributions' kernels are.";
    return fail("kernel", `Linux ${release()} has no BTF (${KERNEL_BTF}).`, remedy);
  }
  return attempt("kernel", () => {
    requireSupportedCpu();
    return `Linux ${release()} on ${process.arch}, with BTF.`;
  });
}

function checkPrograms(): Promise<Finding> {
  return attempt("programs", async () => {
    (await Front.load()).close();
    return "The verifier accepts the BPF programs.";
  });
}

function checkSockets(setup: KeylessSetup | undefined): Finding {
  const fd = socket(AF_XDP, SOCK_RAW | SOCK_CLOEXEC, 0);
  if (fd < 0) {
    const summary = `An AF_XDP socket cannot be opened: ${new SystemError("socket", errno()).message}.`;
    const report = setup?.listeners.every(({ mode }) => mode === "kernel") ? note : fail;
    return report(
      "af_xdp",
      summary,
      "Use a kernel with CONFIG_XDP_SOCKETS, and let the sandbox, if any, allow AF_XDP.",
    );
  }
  close(fd);
  return ok("af_xdp", "AF_XDP sockets can be opened.");
}

function checkKernelMode(setup: KeylessSetup | undefined): Finding {
  if (supportsKernelListeners()) return ok("kernel mode", 'This kernel can have listeners with mode = "kernel".');
  const { problem, remedy } = kernelListenersUnsupported();
  return (setup?.listeners.some(({ mode }) => mode === "kernel") ? fail : note)("kernel mode", problem, remedy);
}

function checkClock(setup: KeylessSetup | undefined): Finding {
  const report = setup?.config.keys.secret_file ? warn : note;
  const remedy = "Run chrony or systemd-timesyncd: hosts that share a secret_file derive their keys from the time.";
  try {
    const { synchronised, maxErrorMs } = clockDiscipline();
    if (synchronised) return ok("clock", `The clock is synchronised, to within ${Math.ceil(maxErrorMs)} ms.`);
    return report("clock", "The clock is not synchronised.", remedy);
  } catch (error) {
    return report("clock", `The clock's state cannot be read: ${messageOf(error)}.`, remedy);
  }
}
