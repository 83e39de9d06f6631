import assert from 'node:assert/strict';

import { sleep } from '../support/wait.js';
import { expect, hiddenFields } from './http.js';
import { expectDead, expectRefusalEverywhere } from './intruder.js';
import { pick } from './pick.js';

const USES = 30;
const WAYS_TO_SEND = [
  (token) => ({ authorization: `Bearer ${token}` }),
  (token) => ({ authorization: `Basic ${btoa(`me:${token}`)}` }),
  (token) => ({ 'x-doorward-token': token }),
];

/** Someone who makes a personal token, lets a program use it, and revokes it. */
export class TokenOwner {
  pause = 500;
  expected = ['personal tokens made', 'personal token uses', 'dead personal tokens'];
  #user;

  constructor(user) {
    this.#user = user;
  }

  async act() {
    const [user, { world }] = [this.#user, this.#user];
    const browser = await user.signIn();
    const page = expect(await user.open(browser, '/_auth/account/tokens'), 200);
    const form = { ...hiddenFields(page.text), name: 'soak', lifetime: 86_400 };
    const [token] = expect(await browser.send(page.url, { form }), 200).text.match(/dwt_[\w-]+/);
    world.count('personal tokens made');
    await expectRefusalEverywhere(world, '/_auth/console', pick(WAYS_TO_SEND)(token));

    for (let n = 0; n < USES; n++) {
      await user.get(pick(WAYS_TO_SEND)(token), pick(['/page', '/admin/page']));
      world.count('personal token uses');
      await sleep(100);
    }

    // This includes any token whose answer an outage took, as a user may have only 50.
    const account = expect(await user.open(browser, '/_auth/account'), 200);
    const ids = [...account.text.matchAll(/name="revoke" value="([^"]*)"/g)].map(([, id]) => id);
    assert.ok(ids.length, 'the account page lists no token');
    for (const revoke of ids) expect(await user.open(browser, '/_auth/account', { form: { revoke } }), 303);
    await expectDead(world, 'personal tokens', pick(WAYS_TO_SEND)(token));
    await user.signOut(browser);
  }
}
