import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/servers/**/*.test.ts"],
    globalSetup: "test/servers/lab/build-images.ts",
    maxWorkers: 2,
    testTimeout: 420_000,
    hookTimeout: 600_000,
  },
});
