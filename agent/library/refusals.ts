import cluster from "node:cluster";
import ipaddr from "ipaddr.js";
import { TfoctlError } from "../base/error.js";
import type { Config } from "../control/config/schema.js";
import { parseBinding } from "../control/config/values.js";
import { UsageError } from "../control/usage-error.js";
import { formatAddress } from "../wire/address.js";
import { requireLinux } from "./platform.js";

// Where the engine cannot serve and the kernel's TCP can.

const USE_THE_KERNEL = "Listen with a Node server, and call enableFastOpen(server).";

function isLoopback(listen: string): boolean {
  const binding = parseBinding(listen);
  return !!binding && "address" in binding && ipaddr.process(formatAddress(binding.address)).range() === "loopback";
}

export function requireServable(config: Config): void {
  requireLinux("createServer", `${USE_THE_KERNEL} That gives plain TCP here.`);
  const { listen } = config.listener[0];
  if (!isLoopback(listen) && ![config.interface].flat().includes("lo")) return;
  const problem = `createServer cannot serve ${listen} on loopback: it takes packets from a network card, and those never pass one.`;
  throw new UsageError("TFOCTL_LOOPBACK", problem, USE_THE_KERNEL);
}

export function explainForWorker(error: unknown): unknown {
  if (!cluster.isWorker || !(error instanceof TfoctlError) || error.code !== "TFOCTL_HOOK_BUSY") return error;
  const problem = `${error.problem} Only one process can serve an interface, so cluster workers cannot share createServer.`;
  return new TfoctlError(error.code, problem, USE_THE_KERNEL, { cause: error });
}
