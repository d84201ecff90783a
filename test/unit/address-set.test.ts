import { expect, test } from "vitest";
import { finish, sortInSteps } from "../../agent/base/steps.js";
import { AddressSet } from "../../agent/control/protection/firewall/address-set.js";
import { familyRange, prefixesOf, rangeOf } from "../../agent/routing/ranges.js";
import { Random } from "../kit/index.js";

const chance = new Random(1);
const bitsOf = ({ first, last }) => (1n << (last + 1n)) - (1n << first);
const maskOf = (ranges) => [...ranges].reduce((mask, range) => mask + bitsOf(range), 0n);

function anyRange(size = 48) {
  const [first, last] = [...chance.bytes(2)].map((byte) => byte % size).sort((one, other) => one - other);
  return { first: BigInt(first), last: BigInt(Math.min(last, first + 9)) };
}

function anySet(size: number): [AddressSet, bigint] {
  let [set, mask] = [new AddressSet(), 0n];
  for (const byte of chance.bytes(size >> 2)) {
    const range = anyRange(size);
    set.put(range, byte > 90);
    mask = byte > 90 ? mask | bitsOf(range) : mask & ~bitsOf(range);
  }
  return [set, mask];
}

test.each([48, 256])("sets of %i addresses agree with sets of bits", (size) => {
  for (let round = 0; round < 500; round++) {
    const [[one, a], [other, b], [third, c]] = [size, size, size].map(anySet);
    const results = [one.sharedWith(other), one.add(other), third.remove(other)].map(finish);
    expect(results.map((set) => maskOf(set.ranges()))).toEqual([a & b, a | b, c & ~b]);
    expect(results[0].isEmpty).toBe((a & b) === 0n);
  }
});

test("a long list is sorted in many steps", () => {
  const [bytes, ascending] = [[...chance.bytes(1000)], (one, other) => one - other];
  expect([...sortInSteps(bytes, ascending)].length).toBeGreaterThan(10);
  expect(finish(sortInSteps(bytes, ascending))).toEqual(bytes.toSorted(ascending));
});

test("a range's prefixes cover just that", () => {
  for (let round = 0; round < 200; round++) {
    const range = anyRange();
    expect(maskOf([...prefixesOf(range)].map(rangeOf))).toBe(bitsOf(range));
  }
  expect([false, true].map((ipv6) => [...prefixesOf(familyRange(ipv6))].map(({ bits }) => bits))).toEqual([[96], [0]]);
});
