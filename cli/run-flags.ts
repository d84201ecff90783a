import { resolve } from "node:path";
import { Option } from "commander";
import type { KeyPath } from "../agent/control/config/faults.js";
import type { ConfigFile } from "../agent/control/config/file.js";
import { DEFAULT_CONTROL_SOCKET } from "../agent/control/defaults.js";
import { repeated } from "./options.js";

/** A flag of `run`, and the key of the file that it stands for. */
interface Flag {
  readonly option: Option;
  readonly path: KeyPath;
}

export type FlagValues = Readonly<Record<string, unknown>>;

const flag = (usage: string, description: string, ...path: KeyPath): Flag => ({
  option: new Option(usage, description),
  path,
});

const numberIfDigits = (text: string): string | number => (/^\d+$/.test(text) ? Number(text) : text);

export function runFlags(): { withoutFile: Flag[]; always: Flag[] } {
  const workers = flag("--workers <count>", 'engine threads (default: "auto")', "workers");
  workers.option.argParser(numberIfDigits);
  const listen = flag("--listen <address:port>", '":80" for every address; may be repeated', "listener", 0, "listen");
  listen.option.argParser(repeated);
  const interfaces = flag("--interface <name>", "may be repeated (default: those of the default routes)", "interface");
  interfaces.option.argParser(repeated);
  return {
    withoutFile: [
      interfaces,
      listen,
      flag("--upstream <host:port>", "the server to pass connections to, or unix:PATH", "listener", 0, "upstream"),
      flag("--fast-open", "accept TCP Fast Open", "listener", 0, "fast_open"),
      flag("--syn-data <which>", '"deliver", or "safe-http" for safe methods only', "listener", 0, "syn_data"),
      flag("--tcpct", "accept TCP Cookie Transactions", "listener", 0, "tcpct", "enabled"),
      flag("--mode <mode>", '"kernel", or "engine" (default with --upstream)', "listener", 0, "mode"),
      flag(
        "--proxy-protocol <version>",
        '"v1" or "v2" tells the upstream who the client is',
        "listener",
        0,
        "proxy_protocol",
      ),
      flag("--syn-cookies <when>", '"auto" (under a flood) or "always"', "listener", 0, "syn_cookies"),
      flag("--secret-file <file>", "the fleet's secret (default: random keys)", "keys", "secret_file"),
      flag("--key-file <file>", "fixed keys, as in net.ipv4.tcp_fastopen_key", "keys", "key_file"),
      flag("--metrics <address:port>", "serve GET /metrics there", "metrics", "listen"),
      flag("--xdp-mode <mode>", '"auto", "native" or "generic"', "xdp_mode"),
      workers,
    ],
    always: [
      flag("--socket <path>", `the control socket (default: "${DEFAULT_CONTROL_SOCKET}")`, "control_socket"),
      flag("--log-level <level>", '"debug", "info", "warn" or "error"', "log_level"),
      flag("--log-format <format>", '"text" or "json" (default: text on a terminal)', "log_format"),
    ],
  };
}

export function isGiven({ option }: Flag, values: FlagValues): boolean {
  return values[option.attributeName()] !== undefined;
}

/** Writes the flags into a file's document, or into an empty one. Errors then name the flag in place of the key. */
export function withFlags(values: FlagValues, file?: ConfigFile): ConfigFile {
  const { withoutFile, always } = runFlags();
  const flags = file ? always.filter((each) => isGiven(each, values)) : [...withoutFile, ...always];
  const document = file?.document ?? { listener: [{}] };
  for (const { option, path } of flags.filter((each) => isGiven(each, values))) {
    const value = values[option.attributeName()];
    // A path on the command line starts at the working directory, not at the file's.
    assign(document, path, option.long === "--socket" ? resolve(String(value)) : value);
  }
  if (!file) document.listener = oneForEachAddress((document.listener as Record<string, unknown>[])[0]);
  const flagFor = (path: KeyPath) =>
    flags.find((each) => path.every((step, depth) => typeof step === "number" || each.path[depth] === step));
  const locate = file?.origin.locate;
  return {
    document,
    origin: {
      directory: file?.origin.directory,
      locate: locate && ((path) => (flagFor(path) ? "command line" : locate(path))),
      spell: (key, path) => flagFor(path)?.option.long ?? key,
    },
  };
}

/** Each `--listen` makes a listener, and they share the other flags. */
function oneForEachAddress(listener: Record<string, unknown>): unknown[] {
  return Array.isArray(listener.listen) ? listener.listen.map((listen) => ({ ...listener, listen })) : [listener];
}

function assign(table: Record<string, unknown>, [step, ...rest]: KeyPath, value: unknown): void {
  table[step] = rest.length === 0 ? value : (table[step] ?? {});
  if (rest.length > 0) assign(table[step] as Record<string, unknown>, rest, value);
}
