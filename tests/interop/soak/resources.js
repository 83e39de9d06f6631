// The memory and descriptors of the gateways, from /proc.

import assert from 'node:assert/strict';
import { readFileSync, readdirSync } from 'node:fs';

/** What counts as flat, from the second quarter of the run to the last. */
const GROWTH = { kibibytes: (before) => before * 0.05 + 2048, descriptors: () => 8 };

export function measure(pid) {
  const resident = readFileSync(`/proc/${pid}/status`, 'utf8').match(/^VmRSS:\s*(\d+)/m);
  assert.ok(resident, 'a gateway has died');
  return { kibibytes: Number(resident[1]), descriptors: readdirSync(`/proc/${pid}/fd`).length };
}

/** `samples` has a series of measurements for each gateway. */
export function assertFlat(t, samples) {
  const trends = samples.flatMap((series, n) =>
    Object.keys(GROWTH).map((unit) => {
      const quarters = medianOfQuarters(series.map((sample) => sample[unit]));
      t.diagnostic(`gateway ${n + 1}, ${unit} by quarter: ${quarters.join(', ')}`);
      return { unit, before: quarters[1], after: quarters[3] };
    }),
  );
  for (const { unit, before, after } of trends) {
    assert.ok(after - before <= GROWTH[unit](before), `${before} ${unit} grew to ${after}`);
  }
}

function medianOfQuarters(values) {
  return [0, 1, 2, 3].map((n) => {
    const quarter = values.slice((n * values.length) / 4, ((n + 1) * values.length) / 4);
    return quarter.sort((a, b) => a - b)[quarter.length >> 1];
  });
}
