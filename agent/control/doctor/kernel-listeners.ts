import { TfoctlError } from "../../base/error.js";
import { type ListeningSocket, listeningSockets } from "../../linux/listening.js";
import { readSysctl } from "../../linux/sysctl.js";
import { formatAddress } from "../../wire/address.js";
import { type Binding, familyOf } from "../config/values.js";
import { isLoopback } from "../reach.js";
import type { ListenerSetup } from "../setup.js";
import { attempt, type Finding, fail, ok, socketsUnlisted, warn } from "./finding.js";

const SYN_COOKIES = "net.ipv4.tcp_syncookies";
const SYN_COOKIES_REMEDY = `Run: sysctl -w ${SYN_COOKIES}=1`;

/** What the host must do for a kernel listener. Start-up, reload and `doctor` all report these. */
export async function checkKernelListeners(all: readonly ListenerSetup[]): Promise<Finding[]> {
  const listeners = all.filter(({ mode }) => mode === "kernel");
  if (listeners.length === 0) return [];
  return [await checkSynCookies(listeners), checkConntrack(), ...checkServers(listeners)];
}

/** The one fault that stops a start or a reload: with it, we would cause the resets ourselves. */
export function requireSynCookies(listeners: readonly ListenerSetup[]): void {
  if (listeners.every(({ mode }) => mode === "engine") || (readSysctl(SYN_COOKIES) ?? "0") !== "0") return;
  const problem = `${SYN_COOKIES} is 0, so the kernel would reset each handshake that XDP answers for a kernel listener.`;
  throw new TfoctlError("TFOCTL_NO_SYN_COOKIES", problem, SYN_COOKIES_REMEDY);
}

async function checkSynCookies(listeners: readonly ListenerSetup[]): Promise<Finding> {
  if (readSysctl(SYN_COOKIES) === "2") {
    const summary = `${SYN_COOKIES} is 2, so the kernel answers every SYN with a SYN cookie and never fast-opens.`;
    return fail("tcp_syncookies", summary, SYN_COOKIES_REMEDY);
  }
  return attempt("tcp_syncookies", () => {
    requireSynCookies(listeners);
    return "The kernel can finish a handshake that XDP began.";
  });
}

function checkConntrack(): Finding {
  if (readSysctl("net.netfilter.nf_conntrack_tcp_loose") !== "0") {
    return ok("conntrack", "Connection tracking accepts a handshake whose SYN it did not see.");
  }
  return warn(
    "conntrack",
    "net.netfilter.nf_conntrack_tcp_loose is 0, so a handshake that XDP answered is invalid to conntrack, and " +
      "`ct state invalid drop` drops it.",
    "Run: sysctl -w net.netfilter.nf_conntrack_tcp_loose=1, or accept the port ahead of that rule.",
  );
}

function checkServers(listeners: readonly ListenerSetup[]): Finding[] {
  try {
    const sockets = listeningSockets();
    return listeners.map((listener) => checkServer(listener, sockets));
  } catch (error) {
    return [socketsUnlisted("server", error)];
  }
}

function checkServer({ name, binding }: ListenerSetup, sockets: readonly ListeningSocket[]): Finding {
  const servers = sockets.filter((socket) => serves(socket, binding));
  const otherwise = 'or use mode = "engine" with an upstream.';
  if (servers.length === 0) {
    const remedy = `Start the server on port ${binding.port}, ${otherwise}`;
    return fail("server", `Nobody listens on ${name}, which is a kernel listener.`, remedy);
  }
  if (servers.some(({ mptcp }) => mptcp)) {
    const summary = `The server on ${name} has an MPTCP socket, which cannot take a handshake that XDP answered.`;
    return fail("server", summary, `Turn MPTCP off in the server, ${otherwise}`);
  }
  return ok("server", `A server listens on ${name}.`);
}

function serves({ address, port, dualStack }: ListeningSocket, binding: Binding): boolean {
  const bound = formatAddress(address);
  if (port !== binding.port || isLoopback(bound)) return false;
  if (bound === "::" && dualStack) return true;
  if (!("address" in binding)) return binding.families.includes(familyOf(address));
  return [formatAddress(binding.address), familyOf(binding.address) === 4 ? "0.0.0.0" : "::"].includes(bound);
}
