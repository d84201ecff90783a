import { expect, test } from "vitest";
import { finish } from "../../agent/base/steps.js";
import { AddressSet } from "../../agent/control/protection/firewall/address-set.js";
import { familyRange, prefixesOf, rangeOf } from "../../agent/routing/ranges.js";
import { Random } from "../kit/index.js";

const chance = new Random(1);
const SIZE = 48;
const bitsOf = ({ first, last }) => (1n << (last + 1n)) - (1n << first);
const maskOf = (ranges) => [...ranges].reduce((mask, range) => mask + bitsOf(range), 0n);

function anyRange() {
  const [first, last] = [...chance.bytes(2)].map((byte) => byte % SIZE).sort((one, other) => one - other);
  return { first: BigInt(first), last: BigInt(Math.min(last, first + 9)) };
}

function anySet(): [AddressSet, bigint] {
  let [set, mask] = [new AddressSet(), 0n];
  for (const byte of chance.bytes(9)) {
    const range = anyRange();
    set.put(range, byte > 90);
    mask = byte > 90 ? mask | bitsOf(range) : mask & ~bitsOf(range);
  }
  return [set, mask];
}

test("sets of addresses agree with sets of bits", () => {
  for (let round = 0; round < 500; round++) {
    const [[one, a], [other, b], [third, c]] = [anySet(), anySet(), anySet()];
    const results = [one.sharedWith(other), one.add(other), third.remove(other)].map(finish);
    expect(results.map((set) => maskOf(set.ranges()))).toEqual([a & b, a | b, c & ~b]);
    expect(results[0].isEmpty).toBe((a & b) === 0n);
  }
});

test("a range's prefixes cover just that", () => {
  for (let round = 0; round < 200; round++) {
    const range = anyRange();
    expect(maskOf([...prefixesOf(range)].map(rangeOf))).toBe(bitsOf(range));
  }
  expect([false, true].map((ipv6) => [...prefixesOf(familyRange(ipv6))].map(({ bits }) => bits))).toEqual([[96], [0]]);
});
