import assert from 'node:assert/strict';

import { expect, send } from './http.js';
import { expectDead } from './intruder.js';
import { patiently } from './outage.js';

/** What a client of the authorization server holds once its user has approved it. */
export class OAuthGrant {
  #world;
  #clientId;
  #tokens;
  /** The first refresh token that was used, and when. */
  #spent;

  /** `form` is the request to the token endpoint. */
  static async redeem(world, form) {
    const grant = new OAuthGrant();
    grant.#world = world;
    grant.#clientId = form.client_id;
    grant.#tokens = expect(await send(world, '/_auth/oauth/token', { form }), 200).json();
    return grant;
  }

  get credential() {
    return { authorization: `Bearer ${this.#tokens.access_token}` };
  }

  /** The milliseconds since the first refresh. */
  get age() {
    return this.#spent ? Date.now() - this.#spent.at : 0;
  }

  /** Refreshes at both replicas at once, as a client with two threads might. Both must agree. */
  async refresh() {
    const old = this.#tokens.refresh_token;
    const answers = await Promise.all(this.#world.replicas.map((replica) => this.#exchange(old, replica)));
    const [first, second] = answers.map((answer) => expect(answer, 200).json());
    assert.notEqual(first.refresh_token, old);
    assert.deepEqual([second.access_token, second.refresh_token], [first.access_token, first.refresh_token]);
    this.#tokens = first;
    this.#spent ??= { token: old, at: Date.now() };
    this.#world.count('refresh tokens rotated');
  }

  async revoke() {
    const form = { client_id: this.#clientId, token: this.#tokens.refresh_token };
    expect(await patiently(() => send(this.#world, '/_auth/oauth/revoke', { form })), 200);
  }

  /** Revokes the grant if its `age` is over 30 seconds. */
  async reuseOldRefreshToken() {
    expect(await this.#exchange(this.#spent.token), 400, /invalid_grant/);
    this.#world.count('old refresh tokens refused');
  }

  async expectDead(kind, url) {
    await expectDead(this.#world, kind, this.credential, url);
    expect(await this.#exchange(this.#tokens.refresh_token), 400, /invalid_grant/);
  }

  /** A repeat within 30 seconds gets the same answer, so an outage can be waited out. */
  #exchange(token, replica) {
    const form = { grant_type: 'refresh_token', client_id: this.#clientId, refresh_token: token };
    return patiently(() => send(this.#world, '/_auth/oauth/token', { replica, form }));
  }
}
