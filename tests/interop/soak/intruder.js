// Requests that must be refused: with no credential, or with one that has ended.

import { randomInt } from 'node:crypto';

import { sleep } from '../support/wait.js';
import { expect, send } from './http.js';
import { patiently } from './outage.js';
import { pick } from './pick.js';

/** How long a sign-out or a revocation may take to reach every replica. */
export const SPREAD = 2000;
/** No user asks for this, so the audit fails if it reaches the app. */
export const OFF_LIMITS = '/off-limits';

export async function expectRefusalEverywhere(world, url, headers) {
  for (const replica of world.replicas) {
    expect(await patiently(() => send(world, url, { replica, headers, forbidden: true })), 401);
  }
}

/** Checks that a credential that has just ended is refused in time, and leaves it to the `Intruder`. */
export async function expectDead(world, kind, headers, url = OFF_LIMITS) {
  await sleep(SPREAD);
  await expectRefusalEverywhere(world, url, headers);
  if (!world.dead.has(kind)) world.dead.set(kind, []);
  world.dead.get(kind).push({ url, headers });
}

/** Goes on trying dead credentials, since no restart may bring one back. */
export class Intruder {
  pause = 50;
  expected = ['visitors'];
  #world;

  constructor(world) {
    this.#world = world;
  }

  async act() {
    const { dead, count } = this.#world;
    if (dead.size === 0 || randomInt(4) === 0) {
      expect(await send(this.#world, OFF_LIMITS, { forbidden: true }), 401);
      count('visitors');
      return;
    }
    const [kind, credentials] = pick([...dead]);
    const { url, headers } = randomInt(2) ? pick(credentials) : credentials.at(-1);
    expect(await send(this.#world, url, { headers, forbidden: true }), 401);
    count(`dead ${kind}`);
  }
}
