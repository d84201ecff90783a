import type { Command } from "commander";
import type { Environment } from "../environment.js";
import { printLines } from "../terminal.js";

export function registerBuild(program: Command, environment: Environment): void {
  program
    .command("build")
    .description("compile the BPF programs from source")
    .addHelpText("after", "\nIt prints the objects' paths. Set CLANG to use another compiler than clang.")
    .action(async () => {
      const { compilePrograms } = await import("../../agent/xdp/compile.js");
      printLines(environment.stdout, Object.values(await compilePrograms()));
    });
}
