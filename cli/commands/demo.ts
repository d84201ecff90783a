import type { Command } from "commander";
import type { Environment } from "../environment.js";
import { paletteFor, printJson, printLines } from "../terminal.js";

export function registerDemo(program: Command, environment: Environment): void {
  program
    .command("demo")
    .description("compare Linux and tfoctl under a SYN flood, in network namespaces of its own")
    .option("--json", "print the measurements as JSON")
    .action(async ({ json }: { json?: boolean }) => {
      const { stdout, stderr } = environment;
      const { measureDemo } = await import("../demo/measure.js");
      const { renderDemo } = await import("../demo/report.js");
      const { dim } = paletteFor(environment, stderr);
      const results = await measureDemo((step) => printLines(stderr, [dim(`· ${step}`)]));
      if (json) printJson(stdout, results);
      else printLines(stdout, ["", ...renderDemo(results, paletteFor(environment, stdout))]);
    });
}
