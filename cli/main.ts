#!/usr/bin/env node
// Without a listener, SIGUSR1 opens Node's inspector, through which any local user could run code as us. It is set
// before anything else loads, which is why the imports below are dynamic.
process.on("SIGUSR1", () => {});

const { processEnvironment } = await import("./environment.js");
const { report, runProgram } = await import("./program.js");
const environment = processEnvironment();
// Node's own report of a crash would reach the journal as mere information.
if (environment.inJournal) {
  process.on("uncaughtException", (error) => {
    report(error, environment);
    process.exit();
  });
}
await runProgram(process.argv.slice(2), environment);
