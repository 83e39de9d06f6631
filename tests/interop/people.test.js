// Invitations, passkeys and the console in Chromium, with its virtual authenticator and by keyboard alone.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { startApp } from './support/app.js';
import { appSaw, openTab, startBrowser } from './support/browser.js';
import { request } from './support/client.js';
import { runToEnd } from './support/fleet.js';
import { startGateway } from './support/gateway.js';
import { LOOPBACK, freePort, serve } from './support/net.js';
import { setting } from './support/process.js';

const PASSWORD = 'plum tractor violin';
const REFUSED = /That passkey was not accepted/;

test('people', async (t) => {
  const [app, port] = await Promise.all([startApp(t), freePort()]);
  const url = `http://localhost:${port}`;
  const gateway = await startGateway(
    t,
    `
    public_url: ${url}
    upstream: ${app.url}
    session: { secrets: "\${SESSION_SECRET}", store: "sqlite:doorward.db" }
    providers: [{ id: local, type: password, passkeys: true }]
    accounts: { database: "sqlite:doorward.db" }
    console: { allow: { groups: [admins], mfa: true } }
    routes: [{ path: /vault, allow: { mfa: true } }, { path: /**, allow: authenticated }]
    `,
    { port },
  );
  const invite = ['-c', gateway.file, 'users', 'invite', 'ada@example.com', '--group', 'admins', '--name', '<script>'];
  const env = { SESSION_SECRET: 'a secret that this command never uses' };
  const { stdout: invitation } = await runToEnd(setting('DOORWARD_BIN'), invite, { env });
  const [ada, bo] = [await visitor(t), await visitor(t)];
  const signedInAs = async ({ tab }) => (await appSaw(tab)).headers['x-forwarded-email'];

  await t.test('an invitation leads to a passkey, which then signs in by autofill', async () => {
    await ada.tab.goto(invitation.trim());
    await ada.press('Create a passkey');
    assert.equal(await signedInAs(ada), 'ada@example.com');

    await ada.browser.clearCookies();
    await ada.tab.goto(`${url}/vault`, { waitUntil: 'commit' });
    await ada.tab.waitForURL(`${url}/vault`);
    assert.equal(await signedInAs(ada), 'ada@example.com');
  });

  await t.test('the console invites someone, who chooses a password and steps up with a passkey', async () => {
    await ada.tab.goto(`${url}/_auth/console`);
    assert.match(await ada.text(), /<script>/);
    await ada.type('email', 'bo@example.com');
    await ada.press('Invite');
    await bo.tab.goto(await ada.tab.getByLabel('Link').inputValue());
    await bo.type('new_password', PASSWORD);
    await bo.press('Set password');
    await bo.tab.goto(`${url}/vault`);
    await bo.press('Use a passkey instead');
    await bo.type('name', '<script>');
    await bo.press('Add passkey');
    assert.deepEqual([bo.tab.url(), await signedInAs(bo)], [`${url}/vault`, 'bo@example.com']);
  });

  // The virtual authenticator would otherwise answer the autofill before anyone could type.
  for (const { tab } of [ada, bo]) {
    await tab.addInitScript('PublicKeyCredential.isConditionalMediationAvailable = async () => false');
  }

  await t.test("the second step takes the account's own passkey, and not another user's", async () => {
    for (const person of [bo, ada]) {
      await person.browser.clearCookies();
      await person.tab.goto(`${url}/vault`);
      await person.type('username', 'bo@example.com');
      await person.type('password', PASSWORD);
      await person.press('Sign in');
    }
    await ada.tab.locator('[data-passkey]').evaluate(({ dataset }) => {
      dataset.options = JSON.stringify({ ...JSON.parse(dataset.options), allowCredentials: [] });
    });
    await ada.press('Use a passkey');
    assert.match(await ada.text(), REFUSED);
    await bo.press('Use a passkey');
    assert.equal(await signedInAs(bo), 'bo@example.com');
  });

  await t.test('an answer works once', async () => {
    await ada.tab.goto(`${url}/docs`);
    const sent = ada.tab.waitForRequest(`${url}/_auth/passkey`);
    await ada.press('Sign in with a passkey');
    assert.equal(await signedInAs(ada), 'ada@example.com');
    const replayed = await request(`http://${LOOPBACK}:${port}/_auth/passkey`, { form: (await sent).postData() });
    assert.match(replayed.text, REFUSED);
    
  });

  await t.test('an answer that was made on another origin is refused', async (t) => {
    const relay = await serve(t, async (incoming, outgoing) => {
      const form = incoming.method === 'POST' ? (await incoming.toArray()).join('') : undefined;
      const { text } = await request(`http://${LOOPBACK}:${port}${incoming.url}`, { form });
      outgoing.setHeader('content-type', 'text/html; charset=utf-8').end(text);
    });
    await ada.tab.goto(`http://localhost:${relay.port}/_auth/sign_in`);
    await ada.press('Sign in with a passkey');
    assert.match(await ada.text(), REFUSED);
    await gateway.logged({ cause: /origin/i });
  });

  await t.test('a passkey is renamed and removed, but not the last way in', async () => {
    await bo.tab.goto(`${url}/_auth/account`);
    await bo.press('Rename <script>');
    await bo.press('Remove <script>');
    assert.match(await bo.text(), /That passkey is removed/);
    await bo.browser.clearCookies();
    await bo.tab.goto(url);
    await bo.press('Sign in with a passkey');
    assert.match(await bo.text(), REFUSED);

    await ada.tab.goto(`${url}/_auth/account`);
    await ada.press('Remove Chrome on Linux');
    assert.match(await ada.text(), /last way to sign in/);
  });

  await t.test('each page of the console works', async () => {
    for (const name of ['Console', 'bo@example.com', 'Save groups', 'Disable', 'Enable']) await ada.press(name);
    await ada.type('url', '/vault');
    await ada.press('Check');
    assert.match(await ada.text(), /Refused by route/);
    for (const name of ['Sessions', 'Events']) await ada.press(name);
    assert.match(await ada.text(), /A user was disabled[^]*by ada@example\.com/);
  });
});

/** A browser with an authenticator of its own. */
async function visitor(t) {
  const browser = await startBrowser(t);
  const tab = await openTab(browser, 'about:blank');
  const devtools = await browser.newCDPSession(tab);
  await devtools.send('WebAuthn.enable');
  await devtools.send('WebAuthn.addVirtualAuthenticator', {
    options: { protocol: 'ctap2', transport: 'internal', hasResidentKey: true, hasUserVerification: true, isUserVerified: true },
  });
  const tabTo = async (matches) => {
    for (let presses = 0; presses < 60; presses++) {
      const [focused] = await tab.locator(':focus').evaluateAll((all) => all.map((at) => ({ field: at.name, label: at.ariaLabel ?? at.innerText })));
      if (focused && matches(focused)) return;
      await tab.keyboard.press('Tab');
    }
    assert.fail(`the keyboard does not reach it on ${tab.url()}`);
  };
  return {
    browser,
    tab,
    text: () => tab.locator('main').innerText(),
    async type(name, text) {
      await tabTo(({ field }) => field === name);
      await tab.keyboard.type(text);
    },
    async press(name) {
      await tabTo(({ label }) => label === name);
      await Promise.all([tab.waitForNavigation(), tab.keyboard.press('Enter')]);
    },
  };
}
