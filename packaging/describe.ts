// Prints the man page or a shell's completion. Both come from the program's own commands, so neither can drift.
import { processEnvironment } from "../cli/environment.js";
import { createProgram } from "../cli/program.js";
import { printLines } from "../cli/terminal.js";
import { bashCompletion, fishCompletion, zshCompletion } from "./completion.js";
import { manPage } from "./man-page.js";
import { type Outline, outline } from "./outline.js";

const FORMS: Record<string, (program: Outline, version: string) => string[]> = {
  man: manPage,
  bash: bashCompletion,
  zsh: zshCompletion,
  fish: fishCompletion,
};

const environment = processEnvironment();
printLines(environment.stdout, FORMS[process.argv[2]](outline(createProgram(environment)), environment.version));
