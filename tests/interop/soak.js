// Two gateways on one Redis, under steady load, while all around them restarts in turn.
// `tests/interop/run --soak [MINUTES]` starts it. It reads /proc, so it needs Linux.
// `soak/cast.js` lists the actors that make the load.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { audit } from './soak/audit.js';
import { gatherCast } from './soak/cast.js';
import { arrangeFaults } from './soak/faults.js';
import { completes, patiently } from './soak/outage.js';
import { assertFlat, measure } from './soak/resources.js';
import { startStage } from './soak/stage.js';
import { sleep } from './support/wait.js';

const DURATION = Number(process.argv[2]) * 60_000;
const BETWEEN_FAULTS = 5000;
/** What must have happened, besides what each actor expects. */
const EXPECTED = [
  ...['answers 200', 'refreshes', 'reloads', 'OIDC sign-ins', 'LDAP sign-ins', 'passkey sign-ins'],
  ...['app', 'store', 'directory', 'provider'].map((name) => `restarts of the ${name}`),
];

test('soak', { timeout: DURATION + 180_000 }, async (t) => {
  const world = await startStage(t);
  const { replicas, counts, count } = world;
  const actors = await gatherCast(world);
  const faults = arrangeFaults(world);
  t.after(() => actors.forEach((actor) => actor.leave?.()));
  const samples = replicas.map(() => []);

  const failures = [];
  const deadline = Date.now() + DURATION;
  async function repeat(pause, step) {
    try {
      for (let n = 0; Date.now() < deadline && !failures.length && !t.signal.aborted; n++) {
        await step(n);
        await sleep(pause);
      }
    } catch (error) {
      failures.push(error);
    }
  }
  await Promise.all([
    ...actors.map((actor) => repeat(actor.pause, () => completes(() => actor.act()))),
    repeat(BETWEEN_FAULTS, (n) => n > 0 && faults[n % faults.length]()),
    repeat(500, () => {
      audit(world);
      for (const [n, { pid }] of replicas.entries()) samples[n].push(measure(pid));
    }),
  ]);

  const lines = replicas.flatMap((replica) => replica.log());
  count('reloads', lines.filter(({ message }) => message === 'config reloaded').length);
  for (const [what, times] of Object.entries(counts).sort()) t.diagnostic(`${what}: ${times}`);
  for (const failure of failures.slice(1)) t.diagnostic(`also failed: ${failure.stack}`);
  if (failures.length) throw failures[0];
  audit(world);
  assertFlat(t, samples);
  for (const what of [...EXPECTED, ...actors.flatMap((actor) => actor.expected)]) {
    assert.ok(counts[what], `the run had no ${what}`);
  }
  const outages = counts['restarts of the provider'];
  const oidcUsers = [...world.users.values()].filter(({ id }) => id.startsWith('sso:'));
  for (const what of ['sessions lost', 'OIDC sign-ins that failed']) {
    assert.ok((counts[what] ?? 0) <= outages * oidcUsers.length, `${counts[what]} ${what} in ${outages} outages`);
  }

  // Everyone is served again.
  await Promise.all(actors.map((actor) => patiently(() => (actor.recover ? actor.recover() : actor.act()))));
  audit(world);
  for (const replica of replicas) assert.doesNotMatch(replica.stderr(), /panicked/);
});
