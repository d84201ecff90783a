// Packets written from the RFCs. Nothing here may import agent/wire: the kit is what that code is checked against.
export * from "./build.js";
export * from "./bytes.js";
export * from "./options.js";
export * from "./parse.js";
export * from "./random.js";
export * from "./verdict.js";
