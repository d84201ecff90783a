import { isIP } from "node:net";
import { TfoctlError } from "../../agent/base/error.js";
import { type HostPort, parseDuration, splitHostPort } from "../../agent/control/config/values.js";
import { codeOf, reasonOf } from "../../agent/control/os-error.js";
import { UsageError } from "../../agent/control/usage-error.js";
import { SystemError } from "../../agent/linux/libc.js";
import type { Environment } from "../environment.js";
import { printWarning } from "../terminal.js";

/** The flags that `connect` and `probe` share. */
export interface TargetFlags {
  readonly ipv4?: boolean;
  readonly ipv6?: boolean;
  readonly timeout: string;
}

export interface Target extends HostPort {
  readonly family: 4 | 6 | undefined;
  readonly timeoutMs: number;
}

export function parseTarget(text: string, { ipv4, ipv6, timeout }: TargetFlags, environment: Environment): Target {
  const parts = splitHostPort(text);
  if (!parts?.host) {
    const remedy = 'Write it like "example.org:443", "192.0.2.10:443" or "[2001:db8::1]:443".';
    throw new UsageError("TFOCTL_USAGE", `"${text}" is not HOST:PORT.`, remedy);
  }
  if (ipv4 && ipv6) throw new UsageError("TFOCTL_USAGE", "-4 and -6 exclude each other.", "Give one, or neither.");
  const timeoutMs = parseDuration(timeout);
  if (!timeoutMs || timeoutMs > 3_600_000) {
    throw new UsageError(
      "TFOCTL_USAGE",
      `--timeout cannot be "${timeout}".`,
      'Write up to "1h" with a unit, such as "5s".',
    );
  }
  const family = ipv4 ? 4 : ipv6 ? 6 : undefined;
  const written = isIP(parts.host);
  if (family && written && written !== family)
    printWarning(environment, `-${family} has no effect: ${parts.host} is an IPv${written} address.`);
  return { ...parts, timeoutMs, family };
}

const CHECK_THE_PATH = "Check the address, this host's routes (`ip route get`) and any firewall on the way.";
const REMEDIES: Record<string, string> = {
  ECONNREFUSED: "Check the port, and that the server runs. An agent on this same host cannot be reached from it.",
  ECONNRESET: "The server, or a box on the path, ended it; the server's log may say why.",
  EACCES: "Give one host's address, not a broadcast address, and check for a `prohibit` route.",
  EMFILE: "Raise the limit on open files.",
};

/** Puts a network error into words. Any other error is returned as it is. */
export function explained(error: unknown, text: string): unknown {
  const syscall = (error as NodeJS.ErrnoException | undefined)?.syscall;
  if (error instanceof TfoctlError || syscall === undefined) return error;
  const reason = reasonOf(error);
  if (syscall === "getaddrinfo") {
    return new TfoctlError(
      "TFOCTL_NO_SUCH_HOST",
      `${text} does not resolve: ${reason}.`,
      "Correct the name, or give an address.",
    );
  }
  const problem =
    syscall === "connect" || error instanceof SystemError
      ? `Cannot connect to ${text}`
      : `The connection to ${text} broke`;
  return new TfoctlError(
    "TFOCTL_CONNECTION",
    `${problem}: ${reason}.`,
    REMEDIES[codeOf(error) ?? ""] ?? CHECK_THE_PATH,
  );
}
