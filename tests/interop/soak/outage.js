// What an actor may put down to a fault. Any other error fails the run.

import { sleep, until } from '../support/wait.js';

export class Outage extends Error {}

/** Repeats a step, which must be safe to repeat, until no outage stops it. */
export async function patiently(step) {
  let result;
  const succeeds = () => completes(async () => (result = await step()));
  await until('an outage to end', succeeds, { timeout: 30_000 });
  return result;
}

/** Whether a step ran to its end. It pauses after an outage, as a person would. */
export async function completes(step) {
  try {
    await step();
    return true;
  } catch (error) {
    if (!(error instanceof Outage)) throw error;
    await sleep(200);
    return false;
  }
}
