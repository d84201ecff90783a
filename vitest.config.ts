import { defineConfig } from "vitest/config";

const project = (name, testTimeout, options = {}) => ({
  test: { name, include: [`test/${name}/**/*.test.ts`], testTimeout, hookTimeout: 60_000, ...options },
});

/** These tests leave nothing behind in a module, so the files share a process, and the code that V8 has compiled. */
const SHARED = { isolate: false };

export default defineConfig({
  test: {
    maxWorkers: 2,
    // Hundreds of agents start, and few serve much. The warm-up's own tests turn it on again.
    env: { TFOCTL_WARM_UP: "0" },
    projects: [
      project("unit", 30_000, SHARED),
      project("engine", 120_000, SHARED),
      project("bpf", 60_000),
      project("e2e", 120_000),
    ],
  },
});
