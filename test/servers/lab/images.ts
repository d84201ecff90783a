import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { basename, dirname, join } from "node:path";

/** For each series, the Debian package that depends on its newest kernel. The first is Debian 12's own. */
const KERNEL_PACKAGES = { "6.1": "linux-image-amd64", "6.12": "linux-image-6.12-amd64" };
export type Kernel = keyof typeof KERNEL_PACKAGES;
export const KERNELS = Object.keys(KERNEL_PACKAGES) as Kernel[];

/** Neither Node nor a compiler: a guest is a stock server until a test gives it more. */
const PACKAGES = `systemd systemd-sysv udev dbus kmod libbpf1 libstdc++6 procps busybox-static iproute2 ethtool bpftool
  nftables conntrack ipvsadm tcpdump curl nginx-light python3-minimal`.split(/\s+/);
const MODULES_FOR_ROOT = ["virtio_pci", "virtio_blk", "virtio_console", "crc32c_generic", "ext4"];
/** Emulation is slow, so what a test never needs does not start. */
const MASKED_UNITS = `getty.target serial-getty@ttyS0.service apt-daily.timer apt-daily-upgrade.timer e2scrub_all.timer
  e2scrub_reap.service fstrim.timer dpkg-db-backup.timer ldconfig.service systemd-logind.service
  systemd-random-seed.service systemd-journal-catalog-update.service`.split(/\s+/);

const CACHE = process.env.GUEST_CACHE ?? "/var/cache/tfoctl-guests";
const GUEST_FILES = join(import.meta.dirname, "guest-files");

export interface Image {
  readonly vmlinuz: string;
  readonly initrd: string;
  readonly disk: string;
}

function call(command: readonly string[], cwd?: string): string {
  const [program, ...args] = command;
  return execFileSync(program, args, { cwd, encoding: "utf8", stdio: "pipe", maxBuffer: 1 << 26 });
}

function place(source: string, destination: string): void {
  mkdirSync(dirname(destination), { recursive: true });
  copyFileSync(source, destination);
}

export function makeDisk(folder: string, image: string, size: string): void {
  call(["mke2fs", "-q", "-t", "ext4", "-O", "^has_journal", "-d", folder, image, size]);
}

/** The machine's own sources for Debian, so that its mirror is used. */
function debianSources(): string[] {
  return ["/etc/apt/sources.list.d/debian.sources", "/etc/apt/sources.list"].filter(existsSync).slice(0, 1);
}

/** A machine whose mirror lags has apt accept old indexes, and mmdebstrap reads none of the machine's settings. */
function dateChecks(): string[] {
  return call(["apt-config", "dump"]).match(/^Acquire::Check-(Valid-Until|Date) .*/gm) ?? [];
}

function buildRoot(root: string): void {
  const options = ["--quiet", "--variant=apt", `--include=${PACKAGES}`, "--dpkgopt=force-unsafe-io"];
  options.push(...dateChecks().map((setting) => `--aptopt=${setting}`));
  // Its mounts end with the mount namespace, however the build ends.
  call(["unshare", "--mount", "mmdebstrap", ...options, "bookworm", root, ...debianSources()]);
  place(join(GUEST_FILES, "lab-shell"), join(root, "usr/sbin/lab-shell"));
  place(join(GUEST_FILES, "lab-shell.service"), join(root, "etc/systemd/system/lab-shell.service"));
  writeFileSync(join(root, "etc/hostname"), "guest\n");
  writeFileSync(join(root, "etc/resolv.conf"), "");
  const systemctl = ["chroot", root, "systemctl", "--quiet"];
  call([...systemctl, "enable", "lab-shell"]);
  call([...systemctl, "disable", "nginx"]);
  call([...systemctl, "mask", ...MASKED_UNITS]);
}

/** Unpacks a kernel's modules into the root without installing it, and returns its release. */
function unpackKernel(kernel: Kernel, root: string, scratch: string): string {
  const name = /Depends: (linux-image-\S+)/.exec(call(["apt-cache", "depends", KERNEL_PACKAGES[kernel]]))[1];
  const release = name.replace("linux-image-", "");
  if (!release.startsWith(`${kernel}.`)) throw new Error(`${name} is not Linux ${kernel}. Build on Debian 12.`);
  mkdirSync(scratch);
  call(["apt-get", "download", name], scratch);
  call(["dpkg", "--extract", readdirSync(scratch)[0], "."], scratch);
  const modules = ["usr/lib/modules", "lib/modules"].map((folder) => join(scratch, folder, release)).find(existsSync);
  mkdirSync(join(root, "usr/lib/modules"), { recursive: true });
  renameSync(modules, join(root, "usr/lib/modules", release));
  call(["chroot", root, "depmod", release]);
  return release;
}

function buildInitrd(root: string, release: string, stage: string, initrd: string): void {
  place(join(root, "usr/bin/busybox"), join(stage, "busybox"));
  place(join(GUEST_FILES, "init"), join(stage, "init"));
  const steps = call(["chroot", root, "modprobe", "-S", release, "--show-depends", "-a", ...MODULES_FOR_ROOT]);
  const modules = [...new Set(steps.match(/(?<=^insmod )\S+/gm))];
  for (const module of modules) place(join(root, module), join(stage, basename(module)));
  writeFileSync(join(stage, "load-order"), `${modules.map((module) => basename(module)).join("\n")}\n`);
  call(["sh", "-c", `ls | ./busybox cpio -o -H newc -F "${initrd}"`], stage);
}

function buildImages(folder: string): void {
  mkdirSync(CACHE, { recursive: true });
  const scratch = mkdtempSync(join(CACHE, "building-"));
  const [root, images] = [join(scratch, "root"), join(scratch, "images")];
  try {
    call(["apt-get", "update", "-qq"]);
    mkdirSync(images);
    buildRoot(root);
    for (const kernel of KERNELS) {
      const release = unpackKernel(kernel, root, join(scratch, kernel));
      renameSync(join(scratch, kernel, `boot/vmlinuz-${release}`), join(images, `vmlinuz-${kernel}`));
      buildInitrd(root, release, join(scratch, `initrd-${kernel}`), join(images, `initrd-${kernel}`));
    }
    makeDisk(root, join(images, "disk"), "3G");
    renameSync(images, folder);
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}

/** Named for a digest of the recipe, so that a changed recipe builds afresh. */
function imageFolder(): string {
  const digest = createHash("sha256").update(
    JSON.stringify([KERNEL_PACKAGES, PACKAGES, MODULES_FOR_ROOT, MASKED_UNITS]),
  );
  for (const name of readdirSync(GUEST_FILES).sort()) digest.update(readFileSync(join(GUEST_FILES, name)));
  return join(CACHE, digest.digest("hex").slice(0, 16));
}

/** Built from Debian's packages the first time, which takes a few minutes. One disk serves every kernel. */
export function imageOf(kernel: Kernel): Image {
  const folder = imageFolder();
  if (!existsSync(folder)) buildImages(folder);
  return {
    vmlinuz: join(folder, `vmlinuz-${kernel}`),
    initrd: join(folder, `initrd-${kernel}`),
    disk: join(folder, "disk"),
  };
}
