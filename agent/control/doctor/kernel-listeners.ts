import { TfoctlError } from "../../base/error.js";
import { type ListeningSocket, listeningSockets } from "../../linux/listening.js";
import { readSysctl } from "../../linux/sysctl.js";
import { formatAddress } from "../../wire/address.js";
import { type Binding, familyOf } from "../config/values.js";
import { noServerExposure, SYN_COOKIES, synCookieExposure } from "../protection/exposure.js";
import { isLoopback } from "../reach.js";
import type { ListenerSetup } from "../setup.js";
import { type Finding, fail, ok, socketsUnlisted, warn } from "./finding.js";

/** What the host must do for a kernel listener. */
export function checkKernelListeners(all: readonly ListenerSetup[]): Finding[] {
  const listeners = all.filter(({ mode }) => mode === "kernel");
  if (listeners.length === 0) return [];
  return [checkSynCookies(), checkConntrack(), ...checkServers(listeners)];
}

/** The one fault that stops a start or a reload: no kernel listener could ever answer a flood. */
export function requireSynCookies(listeners: readonly ListenerSetup[]): void {
  if (listeners.every(({ mode }) => mode === "engine")) return;
  const exposure = readSysctl(SYN_COOKIES) === "2" ? undefined : synCookieExposure();
  if (exposure) throw new TfoctlError("TFOCTL_NO_SYN_COOKIES", exposure.reason, exposure.remedy);
}

function checkSynCookies(): Finding {
  const exposure = synCookieExposure();
  if (exposure) return fail("tcp_syncookies", exposure.reason, exposure.remedy);
  return ok("tcp_syncookies", "The kernel can finish a handshake that XDP began.");
}

function checkConntrack(): Finding {
  if (readSysctl("net.netfilter.nf_conntrack_tcp_loose") !== "0") {
    return ok("conntrack", "Connection tracking accepts a handshake whose SYN it did not see.");
  }
  return warn(
    "conntrack",
    "net.netfilter.nf_conntrack_tcp_loose is 0, so a handshake that XDP answered is invalid to conntrack, and " +
      "`ct state invalid drop` leaves a kernel listener unprotected.",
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
  if (sockets.some((socket) => serves(socket, binding))) return ok("server", `A server listens on ${name}.`);
  const { reason, remedy } = noServerExposure(name, binding.port);
  return fail("server", reason, remedy);
}

function serves({ address, port, dualStack }: ListeningSocket, binding: Binding): boolean {
  const bound = formatAddress(address);
  if (port !== binding.port || isLoopback(bound)) return false;
  if (bound === "::" && dualStack) return true;
  if (!("address" in binding)) return binding.families.includes(familyOf(address));
  return [formatAddress(binding.address), familyOf(binding.address) === 4 ? "0.0.0.0" : "::"].includes(bound);
}
