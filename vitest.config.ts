import { defineConfig } from "vitest/config";

const project = (name, testTimeout) => ({
  test: { name, include: [`test/${name}/**/*.test.ts`], testTimeout, hookTimeout: 60_000 },
});

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [project("unit", 30_000), project("engine", 120_000), project("bpf", 60_000), project("e2e", 120_000)],
  },
});
