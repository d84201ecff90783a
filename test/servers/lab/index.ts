export * from "../../support/index.js";
export * from "./checks.js";
export * from "./guest.js";
export * from "./images.js";
export * from "./network.js";
export * from "./services.js";
