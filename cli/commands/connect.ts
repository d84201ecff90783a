import { type Command, Option } from "commander";
import type { Environment } from "../environment.js";

export function registerConnect(program: Command, environment: Environment): void {
  program
    .command("connect")
    .description("join standard input and output to a connection")
    .argument("<HOST:PORT>", "the server")
    .addOption(new Option("--fast-open", "send the first input in the SYN, once a cookie is known").conflicts("tcpct"))
    .option("--tcpct", "use TCP Cookie Transactions, or plain TCP if the server does not know them")
    .option("--syn-data", "with --tcpct, send the first input in the SYN (accelerated open)")
    .option("--timeout <DURATION>", "how long to wait for the handshake", "30s")
    .option("-4, --ipv4", "look up IPv4 addresses only")
    .option("-6, --ipv6", "look up IPv6 addresses only")
    .option("-v, --verbose", "say on standard error how the connection was opened")
    .addHelpText("after", "\nCookies are kept in $XDG_CACHE_HOME/tfoctl/cookies.json (or ~/.cache/...).")
    .action(async (target, flags) => {
      const { runConnect } = await import("../client/connect.js");
      await runConnect(target, flags, environment);
    });
}
