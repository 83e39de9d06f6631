// Those who use the console, and those who must not.

import { sleep } from '../support/wait.js';
import { expect, send } from './http.js';
import { SPREAD, expectDead } from './intruder.js';
import { patiently } from './outage.js';
import { pick } from './pick.js';

const PAGES = ['', '/sessions', '/tokens', '/events'].map((page) => `/_auth/console${page}`);

/** An administrator who lists the users, ends someone's sessions, and disables a local user. */
export class Administrator {
  /** Each round has a refused passkey, and one address may have 100 refusals in 15 minutes. */
  pause = 8000;
  expected = ['console pages', 'dead cookies of ended sessions', 'dead cookies of disabled users'];
  #admin;
  #localUser;
  #otherUsers;

  constructor(admin, localUser, otherUsers) {
    this.#admin = admin;
    this.#localUser = localUser;
    this.#otherUsers = otherUsers;
  }

  async act() {
    const [admin, { world }] = [this.#admin, this.#admin];
    const browser = await patiently(() => admin.signIn());
    const change = async (user, action) =>
      expect(await admin.open(browser, '/_auth/console/user', { form: { user: user.id, action } }), 303);

    expect(await admin.open(browser, '/_auth/console'), 200, new RegExp(this.#localUser.email));
    for (const page of PAGES) expect(await admin.open(browser, page), 200);
    world.count('console pages', PAGES.length);

    const user = pick([this.#localUser, ...this.#otherUsers]);
    const ended = await workingCookie(user);
    await change(user, 'end_sessions');
    await expectDead(world, 'cookies of ended sessions', ended);

    const disabled = await workingCookie(this.#localUser);
    await change(this.#localUser, 'disable');
    await expectDead(world, 'cookies of disabled users', disabled);
    expect((await patiently(() => this.#localUser.trySignIn())).answer, 403);
    await change(this.#localUser, 'enable');
    await sleep(SPREAD);
    await admin.signOut(browser);
  }
}

async function workingCookie(user) {
  const credential = { cookie: (await patiently(() => user.signIn())).cookie() };
  await user.get(credential, '/page');
  return credential;
}

/** Someone who is refused by the console. If their change went through, `target` would lose a session. */
export class Outsider {
  pause = 3000;
  expected = ['console refusals'];
  #user;
  #target;

  constructor(user, target) {
    this.#user = user;
    this.#target = target;
  }

  async act() {
    const [user, { world }] = [this.#user, this.#user];
    const browser = await user.signIn();
    const form = { user: this.#target.id, action: pick(['disable', 'end_sessions']) };
    for (const [path, options] of [[pick(PAGES)], ['/_auth/console/user', { form }]]) {
      expect(await user.open(browser, path, options), 403);
      expect(await send(world, path, options), 401);
      world.count('console refusals', 2);
    }
    await user.signOut(browser);
  }
}
