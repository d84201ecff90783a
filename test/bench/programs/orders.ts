import { createInterface } from "node:readline";

/** Answers each line of input with a line of JSON, and exits when the input closes. */
export async function takeOrders(obey: (line: string) => unknown): Promise<never> {
  console.log("ready");
  for await (const line of createInterface({ input: process.stdin })) console.log(JSON.stringify(await obey(line)));
  process.exit();
}
