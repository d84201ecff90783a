import { execFileSync } from "node:child_process";
import { copyFileSync, existsSync, mkdirSync, readFileSync, rmSync } from "node:fs";
import { basename, join } from "node:path";
import { createInterface } from "node:readline";
import { packageRoot } from "../../../agent/base/package.js";
import { formatEndpoint } from "../../../agent/wire/address.js";
import { type Family, subnetAddress } from "../../../cli/lab/addresses.js";
import type { Host } from "../../../cli/lab/host.js";
import type { LabProcess } from "../../../cli/lab/process.js";
import { imageOf, type Kernel, makeDisk } from "./images.js";

const ANSWER_LIMIT_MS = 400_000;
/** A paravirtual KVM has the device without the CPU's support, and a stock kernel never gets through its boot there. */
const HAS_KVM = existsSync("/dev/kvm") && /\b(vmx|svm)\b/.test(readFileSync("/proc/cpuinfo", "utf8"));
const ACCELERATORS = process.env.GUEST_ACCEL ? [process.env.GUEST_ACCEL] : [...(HAS_KVM ? ["kvm"] : []), "tcg"];

export interface Nic {
  readonly model: "virtio-net-pci" | "e1000e" | "vmxnet3";
  /** For virtio. The guest uses as many as it has CPUs. */
  readonly queues?: number;
  readonly mtu?: number;
  /** More of QEMU's options for the device, such as "speed=1000,duplex=full". */
  readonly options?: string;
}

export interface GuestOptions {
  readonly kernel: Kernel;
  /** The guest's ethN is joined to the host's tapN. By default, one virtio NIC. */
  readonly nics?: readonly Nic[];
  readonly cpus?: number;
  /** False leaves out Node and what `make install` installs. */
  readonly installed?: boolean;
  /** Files of this machine, to be found in /usr/local/lab. */
  readonly files?: readonly string[];
}

export const macOf = (nic: number) => `52:54:00:00:00:${(nic + 1).toString(16).padStart(2, "0")}`;

/** The guest's /usr/local, as a disk. */
function makeLocalDisk(folder: string, { installed = true, files = [] }: GuestOptions): string {
  const [stage, disk] = [join(folder, "stage"), join(folder, "local-disk")];
  const local = join(stage, "usr/local");
  mkdirSync(join(local, "lab"), { recursive: true });
  for (const file of files) copyFileSync(file, join(local, "lab", basename(file)));
  if (installed) {
    const env = { ...process.env, DESTDIR: stage };
    for (const script of ["program-files", "system-files"]) {
      execFileSync(join(packageRoot, "packaging", script), ["install"], { env, stdio: "pipe" });
    }
    copyFileSync(process.execPath, join(local, "bin/node"));
  }
  makeDisk(local, disk, "1G");
  rmSync(stage, { recursive: true });
  return disk;
}

function nicArguments({ model, queues, mtu, options }: Nic, index: number): string[] {
  const tap = [`tap,id=net${index},ifname=tap${index},script=no,downscript=no`];
  const device = [`${model},netdev=net${index},mac=${macOf(index)},romfile=`];
  if (queues) {
    tap.push(`queues=${queues}`);
    device.push(`mq=on,vectors=${2 * queues + 2}`);
  }
  if (mtu && model === "virtio-net-pci") device.push(`host_mtu=${mtu}`);
  if (options) device.push(options);
  return ["-netdev", tap.join(), "-device", device.join()];
}

/** Debian 12 under QEMU. It stands in for a server `Host` where a client or the load generator needs one. */
export class Guest {
  /** The NIC that has the server's addresses. */
  port = { name: "eth0", mac: macOf(0) };
  readonly nics: readonly Nic[];
  readonly #qemu: LabProcess;
  readonly #console: string;
  readonly #answers: AsyncIterator<string>;
  #lastCommand: Promise<unknown>;

  /** QEMU runs in `host`, which gets the taps, and ends with its lab. Commands wait for the boot. */
  constructor(
    readonly host: Host,
    readonly options: GuestOptions,
  ) {
    const { vmlinuz, initrd, disk } = imageOf(options.kernel);
    const folder = join(host.lab.folder, host.lab.uniqueName("guest"));
    const disks = [disk, makeLocalDisk(folder, options)];
    this.nics = options.nics ?? [{ model: "virtio-net-pci" }];
    this.#console = join(folder, "console");
    this.#qemu = host.spawn([
      ...["qemu-system-x86_64", "-nodefaults", "-display", "none", "-no-reboot", "-machine", "q35"],
      ...ACCELERATORS.flatMap((name) => ["-accel", name]),
      ...["-cpu", "qemu64", "-smp", String(options.cpus ?? 1), "-m", "1536"],
      ...["-kernel", vmlinuz, "-initrd", initrd, "-serial", `file:${this.#console}`],
      ...["-append", "console=ttyS0 quiet net.ifnames=0 mitigations=off panic=-1 cryptomgr.notests no_timer_check"],
      ...disks.flatMap((file) => ["-drive", `file=${file},format=raw,if=virtio,snapshot=on`]),
      ...["-device", "virtio-rng-pci", "-device", "virtio-serial-pci"],
      ...["-chardev", "stdio,id=shell,signal=off", "-device", "virtserialport,chardev=shell"],
      ...this.nics.flatMap(nicArguments),
    ]);
    this.#answers = createInterface({ input: this.#qemu.child.stdout })[Symbol.asyncIterator]();
    this.#lastCommand = this.#nextAnswer("the boot");
  }

  address(family: Family = 4): string {
    return subnetAddress(family, 0, 1);
  }

  endpoint(port: number, family: Family = 4): string {
    return formatEndpoint(this.address(family), port);
  }

  /** Runs a bash script up to its first failure. `output` has both streams. What it leaves in the background goes on. */
  attempt(script: string): Promise<{ code: number; output: string }> {
    const answer = this.#lastCommand.then(() => {
      this.#qemu.child.stdin.write(`${Buffer.from(script).toString("base64")}\n`);
      return this.#nextAnswer(script);
    });
    this.#lastCommand = answer;
    return answer;
  }

  /** As `attempt`, but throws if the script fails, and returns only its output. */
  async run(script: string): Promise<string> {
    const { code, output } = await this.attempt(script);
    if (code !== 0) throw new Error(`In the guest, this exited with ${code}:\n${script}\n${output}`);
    return output;
  }

  async writeFile(path: string, content: string | Uint8Array): Promise<void> {
    await this.run(`base64 -d <<<"${Buffer.from(content).toString("base64")}" | install -D -m 644 /dev/stdin ${path}`);
  }

  async #nextAnswer(to: string): Promise<{ code: number; output: string }> {
    const limit = setTimeout(() => this.#qemu.kill(), ANSWER_LIMIT_MS);
    const { done, value } = await this.#answers.next().finally(() => clearTimeout(limit));
    if (done) {
      const console = existsSync(this.#console) ? readFileSync(this.#console, "utf8").slice(-3000) : "";
      throw new Error(`The guest ended or hung during ${to}\n${this.#qemu.stderr}\n${console}`);
    }
    const [code, output] = value.split(" ");
    return { code: Number(code), output: Buffer.from(output, "base64").toString() };
  }
}
