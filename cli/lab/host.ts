import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { inNamespace } from "../../agent/linux/namespace.js";
import { readSysctl, writeSysctl } from "../../agent/linux/sysctl.js";
import { formatEndpoint } from "../../agent/wire/address.js";
import type { Family } from "./addresses.js";
import type { Lab } from "./lab.js";
import { NAMESPACE_FOLDER } from "./leftovers.js";
import { LabProcess, type Outcome, type SpawnOptions } from "./process.js";

const RUN_LIMIT_MS = 100_000;

/** One end of a link. */
export interface Port {
  readonly host: Host;
  readonly name: string;
  readonly index: number;
  readonly mac: string;
  readonly address: Record<Family, string>;
}

/** A network namespace of the lab. */
export class Host {
  readonly ports: Port[] = [];

  constructor(
    readonly lab: Lab,
    readonly namespace: string,
  ) {}

  /** The first interface, "eth0". */
  get port(): Port {
    return this.ports[0];
  }

  address(family: Family = 4): string {
    return this.port.address[family];
  }

  endpoint(port: number, family: Family = 4): string {
    return formatEndpoint(this.address(family), port);
  }

  /** Runs `work` in this host. Only its synchronous part is inside; sockets that it opens stay there. */
  inside<Result>(work: () => Result): Result {
    return inNamespace(join(NAMESPACE_FOLDER, this.namespace), work);
  }

  /** Runs ip(8) commands, such as "link set eth0 down". */
  ip(...commands: string[]): string {
    const input = `${commands.join("\n")}\n`;
    return execFileSync("ip", ["-n", this.namespace, "-batch", "-"], { input, encoding: "utf8", stdio: "pipe" });
  }

  /** Runs a short command, blocking, and returns its output. Throws if it fails. */
  exec(command: readonly string[], input?: string): string {
    const args = ["netns", "exec", this.namespace, ...command];
    return execFileSync("ip", args, { input, encoding: "utf8", stdio: "pipe", timeout: RUN_LIMIT_MS });
  }

  /** Starts a process that ends with the lab at the latest. */
  spawn(command: readonly string[], options?: SpawnOptions): LabProcess {
    const started = new LabProcess(["ip", "netns", "exec", this.namespace, ...command], options);
    const forget = this.lab.defer(() => started.kill());
    void started.exited.then(forget);
    return started;
  }

  /** Runs a command to its end without blocking. Failure is in the outcome. */
  run(command: readonly string[], options: SpawnOptions & { input?: string | Uint8Array } = {}): Promise<Outcome> {
    const started = this.spawn(command, options);
    started.child.stdin.end(options.input);
    const limit = setTimeout(() => started.kill(), RUN_LIMIT_MS);
    return started.exited.finally(() => clearTimeout(limit));
  }

  /** Takes keys such as "net.ipv4.tcp_fastopen". */
  setSysctls(settings: Record<`net.${string}`, string | number>): void {
    this.inside(() => {
      for (const [key, value] of Object.entries(settings)) {
        // Only these belong to a namespace; any other would change the machine.
        if (!key.startsWith("net.")) throw new Error(`${key} is not a network setting.`);
        writeSysctl(key, String(value));
      }
    });
  }

  sysctl(key: `net.${string}`): string | undefined {
    return this.inside(() => readSysctl(key));
  }

  /** One of the kernel's counters, named as by nstat(8): "TcpExtTCPFastOpenPassive", "TcpOutRsts". */
  kernelCounter(name: string): number {
    const lines = this.inside(() =>
      ["snmp", "netstat"].flatMap((file) => readFileSync(`/proc/thread-self/net/${file}`, "utf8").trim().split("\n")),
    );
    for (let line = 0; line < lines.length; line += 2) {
      const [group, ...names] = lines[line].split(/:? /);
      const column = names.findIndex((candidate) => group + candidate === name);
      if (column >= 0) return Number(lines[line + 1].split(" ")[column + 1]);
    }
    throw new Error(`The kernel has no counter ${name}.`);
  }
}
