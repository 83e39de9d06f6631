import { randomInt } from 'node:crypto';

export function pick(choices) {
  return choices[randomInt(choices.length)];
}
