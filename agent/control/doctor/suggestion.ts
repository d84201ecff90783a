import { MAX_LISTENERS } from "../../abi/ledger.js";
import { DEFAULT_CONFIG_FILE } from "../defaults.js";
import { type Finding, note } from "./finding.js";

export interface FoundServer {
  readonly port: number;
  readonly name: string;
  readonly endpoints: readonly string[];
  readonly fastOpen: "on" | "partly" | "asked" | "off" | "unknown";
  /** Why it gets no listener. */
  readonly obstacle?: string;
}

/** A port is all that we know of a protocol. These begin with a ClientHello, which is safe to repeat. */
const TLS_PORTS = [443, 465, 636, 853, 993, 995, 8443];
const HTTP_PORTS = [80, 8000, 8080];

/** Fast Open is never turned on for a server that may not bear a repeated request (RFC 7413 section 6.1). */
function fastOpenLines({ port, fastOpen }: FoundServer): string[] {
  if (TLS_PORTS.includes(port) || !["off", "unknown"].includes(fastOpen)) return ["fast_open = true"];
  if (HTTP_PORTS.includes(port)) return ["fast_open = true", 'syn_data = "safe-http"'];
  return ["#fast_open = true  # if its clients speak first, and their first request is safe to repeat"];
}

/** `interfaces` is empty where the default routes choose them. */
export function suggestConfiguration(servers: readonly FoundServer[], interfaces: readonly string[]): Finding {
  const tables = servers
    .slice(0, MAX_LISTENERS)
    .map((server) => [`[[listener]]  # ${server.name}`, `listen = ":${server.port}"`, ...fastOpenLines(server)]);
  const top = interfaces.length > 0 ? [[`interface = ${JSON.stringify(interfaces)}`]] : [];
  const covered = tables.length < servers.length ? `the first ${MAX_LISTENERS} ports` : "the servers";
  const summary = `There is no configuration. The file below would protect ${covered} that other hosts can reach.`;
  return {
    ...note("configuration", summary, `Save it as ${DEFAULT_CONFIG_FILE}, and run: systemctl enable --now tfoctl`),
    file: [...top, ...tables].map((lines) => `${lines.join("\n")}\n`).join("\n"),
  };
}
