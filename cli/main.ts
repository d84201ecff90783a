#!/usr/bin/env node
// Without a listener, SIGUSR1 opens Node's inspector, through which any local user could run code as us. It is set
// before anything else loads, which is why the imports below are dynamic.
process.on("SIGUSR1", () => {});

const { processEnvironment } = await import("./environment.js");
const { runProgram } = await import("./program.js");
await runProgram(process.argv.slice(2), processEnvironment());
