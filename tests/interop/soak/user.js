import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';

import { expect, send } from './http.js';
import { Outage, patiently } from './outage.js';

const FORGED = { 'x-forwarded-user': 'sso:forged', 'x-forwarded-groups': 'admins' };

/**
 * Who someone is, and so what they must be given and refused. Each subclass in `accounts.js` adds
 * a `signIn()`, which returns a new `Browser`.
 */
export class User {
  constructor(world, { name, id, email, groups }) {
    Object.assign(this, { world, name, id, email, groups, isAdmin: groups.includes('admins') });
    world.users.set(name, this);
  }

  /** A URL that is asked for once, and tells the audit who asked. */
  urlFor(path, origin = this.world.url) {
    return new URL(`${path}?by=${this.name}&nonce=${randomUUID()}`, origin);
  }

  /** Asks the app for a page with a cookie or token in `credential`, and checks the answer. */
  async get(credential, path, origin) {
    const url = this.urlFor(path, origin);
    const forbidden = path.startsWith('/admin') && !this.isAdmin;
    const headers = { ...FORGED, ...credential };
    const response = await patiently(() => send(this.world, url, { headers, forbidden }));
    if (credential.cookie) this.checkSession(response);
    if (forbidden) {
      expect(response, 403);
      return;
    }
    const seen = expect(response, 200).json();
    assert.equal(seen.url, url.pathname + url.search, 'the answer belongs to another request');
    this.checkArrival(seen);
  }

  /** Opens one of Doorward's own pages, or posts a form there that is safe to repeat. */
  async open(browser, path, options) {
    const response = await patiently(() => browser.send(path, options));
    this.checkSession(response);
    return response;
  }

  async signOut(browser, origin = this.world.url) {
    expect(await patiently(() => browser.send(`${origin}/_auth/sign_out`, { form: {} })), 303);
    this.world.count('sign-outs');
  }

  /** Checks that an answer does not deny a session that should be alive. */
  checkSession({ status, url }) {
    if (status === 401) this.loseSession(url);
  }

  loseSession(url) {
    assert.ok(this.id.startsWith('sso:'), `${this.name} lost a session at ${url}`);
    // A provider that goes down between spending a refresh token and answering ends a session.
    this.world.count('sessions lost');
    throw new Outage('the session was lost');
  }

  /** Checks a request of this user's, as the app or the MCP server saw it. */
  checkArrival({ url, headers, tool }) {
    assert.doesNotMatch(JSON.stringify(headers), /\bdw[a-z]_|doorward[\w.-]*=/, `a credential reached ${url}`);
    assert.equal(headers.authorization, undefined);
    const seen = ['user', 'email', 'groups'].map((name) => headers[`x-forwarded-${name}`] || '');
    // A public route goes on without an identity while the store is down.
    if (url.startsWith('/public') && seen.join('') === '') return;
    assert.deepEqual(seen, [this.id, this.email, this.groups.join()]);
    assert.ok(this.isAdmin || !url.startsWith('/admin'), `${this.name} reached ${url}`);
    assert.ok(!tool || this.tools.includes(tool), `${this.name} reached the tool ${tool}`);
  }

  /** The MCP tools that the rules open to this user. */
  get tools() {
    return this.isAdmin ? ['search', 'delete_page'] : ['search'];
  }
}
