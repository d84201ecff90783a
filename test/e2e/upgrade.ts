import {
  cpSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  renameSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { packageRoot } from "../../agent/base/package.js";
import { statusOf } from "../support/control.js";
import type { Agent, Lab } from "../support/index.js";

/** A folder of versions, with a link to the one that is installed. */
export class Versions {
  private readonly folder: string;

  constructor(lab: Lab) {
    this.folder = join(lab.folder, lab.uniqueName("versions"));
    mkdirSync(this.folder);
    this.link(packageRoot);
  }

  /** For `startAgent`: runs the installed version in place of the checkout's. */
  get wrapper(): string[] {
    return ["sh", "-c", `node=$1; shift 2; exec "$node" ${this.folder}/installed/dist/cli/main.js "$@"`, "sh"];
  }

  /** Installs a copy of the checkout. `change` gets its folder. */
  install(version: string, change: (root: string) => void = () => {}): void {
    const root = join(this.folder, version);
    for (const part of ["bpf", "dist"]) cpSync(join(packageRoot, part), join(root, part), { recursive: true });
    symlinkSync(join(packageRoot, "node_modules"), join(root, "node_modules"));
    writeFileSync(join(root, "package.json"), JSON.stringify({ type: "module", version }));
    change(root);
    this.link(root);
  }

  private link(root: string): void {
    symlinkSync(root, join(this.folder, "next"));
    renameSync(join(this.folder, "next"), join(this.folder, "installed"));
  }
}

export function edit(file: string, from: string, to: string): void {
  const text = readFileSync(file, "utf8");
  if (!text.includes(from)) throw new Error(`${file} has no ${from}`);
  writeFileSync(file, text.replace(from, to));
}

/** Has whichever agent is about to send a message of the armed kind killed instead. */
export function tripwire(lab: Lab) {
  const file = lab.writeFile(lab.uniqueName("tripwire"), "");
  const script = `
    import { readFileSync } from "node:fs";
    import { Channel } from "${packageRoot}/dist/agent/upgrade/state/channel.js";
    const { send } = Channel.prototype;
    Channel.prototype.send = function (kind, ...rest) {
      if (kind === readFileSync("${file}", "utf8")) process.kill(process.pid, "SIGKILL");
      send.call(this, kind, ...rest);
    };`;
  return {
    env: { NODE_OPTIONS: `--import=${lab.writeFile(`${lab.uniqueName("tripwire")}.mjs`, script)}` },
    arm: (kind: string) => writeFileSync(file, kind),
  };
}

export const descriptorsOf = (pid: number): number => readdirSync(`/proc/${pid}/fd`).length;

export async function footprint(agent: Agent) {
  const { pid } = await statusOf(agent);
  const kilobytes = Number(/^RssAnon:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1]);
  return { descriptors: descriptorsOf(pid), kilobytes };
}

/** The kinds that an upgrade opens: Unix sockets, and BPF objects. Others open at their first use. */
export function upgradeDescriptorsOf(pid: number): number {
  const unix = readFileSync(`/proc/${pid}/net/unix`, "utf8");
  const targetOf = (fd: string) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      return "closed meanwhile";
    }
  };
  const isUnix = (target: string) => new RegExp(` ${/^socket:\[(\d+)/.exec(target)?.[1]}\\b`).test(unix);
  return readdirSync(`/proc/${pid}/fd`)
    .map(targetOf)
    .filter((target) => target.includes("bpf") || isUnix(target)).length;
}
