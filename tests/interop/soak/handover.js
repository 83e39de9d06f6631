import assert from 'node:assert/strict';

import { sleep } from '../support/wait.js';
import { expect } from './http.js';
import { OFF_LIMITS, expectDead, expectRefusalEverywhere } from './intruder.js';
import { pick } from './pick.js';

const PAGES = 20;

/** Someone who takes a session to a second host, uses it on both, and signs out on either. */
export class HostVisitor {
  pause = 500;
  expected = ['hand-overs', 'host cookies refused elsewhere', 'dead host cookies'];
  #user;

  constructor(user) {
    this.#user = user;
  }

  async act() {
    const [user, { world }] = [this.#user, this.#user];
    const host = pick(world.otherUrls);
    const browser = await user.signIn();
    const wanted = user.urlFor('/page', host);
    const answer = await browser.navigate(wanted);
    if (new URL(answer.url).pathname === '/_auth/sign_in') user.loseSession(answer.url);
    if (!answer.next) expect(answer, 303);
    assert.equal(answer.next.href, wanted.href);
    world.count('hand-overs');

    const [main, handedOver] = [{ cookie: browser.cookie() }, { cookie: browser.cookie(host) }];
    for (const other of [world.url, ...world.otherUrls].filter((url) => url !== host)) {
      await expectRefusalEverywhere(world, other + OFF_LIMITS, handedOver);
      world.count('host cookies refused elsewhere');
    }
    for (let n = 0; n < PAGES; n++) {
      await Promise.all([user.get(handedOver, '/page', host), user.get(main, '/page')]);
      await sleep(250);
    }

    await user.signOut(browser, pick([world.url, host]));
    await Promise.all([
      expectDead(world, 'host cookies', handedOver, host + OFF_LIMITS),
      expectDead(world, 'cookies', main),
    ]);
  }
}
