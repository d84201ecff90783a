import { defineConfig } from "vitest/config";

// The limit holds `make soak` to ten minutes, also when something hangs.
export default defineConfig({
  test: { include: ["test/soak/soak.test.ts"], testTimeout: 570_000, disableConsoleIntercept: true },
});
