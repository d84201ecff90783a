import { numberIn, type Rule, valueIn } from "../../../linux/nftables.js";

type Test = (client: Uint8Array) => boolean;

const IP_HEADER = 1;
const EQUAL = 0;
const ANY: Test = () => true;
const tests = [new WeakMap<Rule, Test>(), new WeakMap<Rule, Test>()];

function findTest({ expressions }: Rule, ipv6: boolean): Test {
  let hasSource = false;
  let mask: Buffer | undefined;
  for (const { name, fields } of expressions) {
    if (name === "cmp") {
      const wanted = valueIn(fields, 3);
      if (!hasSource || !wanted || numberIn(fields, 2) !== EQUAL) continue;
      const [bytes, bits] = [Uint8Array.from(wanted), mask && Uint8Array.from(mask)];
      return (client) => bytes.every((byte, at) => byte === (client[at] & (bits?.[at] ?? 0xff)));
    }
    if (name === "bitwise" && !mask && valueIn(fields, 5)?.every((byte) => byte === 0)) mask = valueIn(fields, 4);
    else if ((name === "payload" || name === "meta") && fields.has(1)) {
      const [header, at, length = 0] = [2, 3, 4].map((type) => numberIn(fields, type));
      hasSource = name === "payload" && header === IP_HEADER && at === (ipv6 ? 8 : 12) && length <= (ipv6 ? 16 : 4);
      mask = undefined;
    } else break;
  }
  return ANY;
}

/** False if the rule begins by asking for another source, as nearly all of a long list of bans do. It is far cheaper than a run. */
export function mayConcern(rule: Rule, client: Uint8Array): boolean {
  const ipv6 = client.length === 16;
  const known = tests[Number(ipv6)];
  const test = known.get(rule) ?? findTest(rule, ipv6);
  known.set(rule, test);
  return test(client);
}
