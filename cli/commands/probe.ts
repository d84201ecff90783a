import type { Command } from "commander";
import type { Environment } from "../environment.js";
import { jsonOption } from "../options.js";

export function registerProbe(program: Command, environment: Environment): void {
  program
    .command("probe")
    .description("say whether a server and the path to it do Fast Open or TCPCT, and why not")
    .argument("<HOST:PORT>", "the server; of a name's addresses, only the first that has a route is tried")
    .option("--tcpct", "test TCP Cookie Transactions instead of Fast Open")
    .option(
      "--data <TEXT>",
      "what each of about ten connections sends; takes \\r, \\n, \\t, \\xHH (default: HTTP HEAD /)",
    )
    // The default outlasts the 3 s for which the proxy tries a dead upstream.
    .option("--timeout <DURATION>", "how long to wait for each handshake and each answer", "5s")
    .option("-4, --ipv4", "look up IPv4 addresses only")
    .option("-6, --ipv6", "look up IPv6 addresses only")
    .addOption(jsonOption())
    .action(async (target, flags) => {
      const { runProbe } = await import("../client/probe.js");
      await runProbe(target, flags, environment);
    });
}
