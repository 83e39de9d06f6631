import { randomInt } from 'node:crypto';

import { expect, hiddenFields, send } from './http.js';
import { OAuthGrant } from './oauth-grant.js';
import { pick } from './pick.js';

const CLIENT_ID = 'doorward-cli';
/** One address may start 30 device flows in 15 minutes, so there can be only one terminal. */
const GRANT_AGE = 40_000;

/** A program that signs in by the device flow, refreshes its tokens, and in the end revokes them. */
export class Terminal {
  pause = 200;
  expected = ['device flows', 'terminal token uses', 'refresh tokens rotated', 'dead terminal tokens'];
  #user;
  #grant;

  constructor(user) {
    this.#user = user;
  }

  async act() {
    if (this.#grant?.age > GRANT_AGE) {
      await this.#grant.revoke();
      await this.#grant.expectDead('terminal tokens');
      this.#grant = undefined;
    }
    this.#grant ??= await this.#signIn();
    if (this.#grant.age === 0 || randomInt(10) === 0) await this.#grant.refresh();
    await this.#user.get(this.#grant.credential, pick(['/page', '/admin/page']));
    this.#user.world.count('terminal token uses');
  }

  async #signIn() {
    const [user, { world }] = [this.#user, this.#user];
    const browser = await user.signIn();
    const asked = await send(world, '/_auth/oauth/device', { form: { client_id: CLIENT_ID } });
    const { device_code, verification_uri_complete } = expect(asked, 200).json();
    const poll = { grant_type: 'urn:ietf:params:oauth:grant-type:device_code', client_id: CLIENT_ID, device_code };
    expect(await send(world, '/_auth/oauth/token', { form: poll }), 400, /authorization_pending/);

    const page = expect(await user.open(browser, verification_uri_complete), 200);
    const form = { ...hiddenFields(page.text), action: 'approve' };
    expect(await browser.send('/_auth/device', { form }), 200, /terminal is signed in/);
    const grant = await OAuthGrant.redeem(world, poll);
    world.count('device flows');
    await user.signOut(browser);
    return grant;
  }
}
