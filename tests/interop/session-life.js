// A session from login to logout. Every provider runs the same tests.

import assert from 'node:assert/strict';
import { generateKeyPairSync, randomUUID } from 'node:crypto';

import { follow, heading, openTab, signIn, startBrowser } from './support/browser.js';
import { Client, request } from './support/client.js';
import { startSite } from './support/site.js';
import { sleep, until } from './support/wait.js';

const QUICK_REFRESH = { refresh_interval: '2s' };
const KEY_REFETCH_PAUSE = 5000;

/** `hasRole` gives the condition that holds for someone with that role at this provider. */
export async function testSessionLife(t, provider, { hasRole }) {
  const metadata = (await request(`${provider.issuer}/.well-known/openid-configuration`)).json();

  /** A site and a user of the test's own, and a view of the provider's calls from now on. */
  async function arrange(t, { person, ...options } = {}) {
    const site = await startSite(t, provider, options);
    const user = await provider.addUser(person);
    const first = provider.calls.length;
    const calls = (name) =>
      provider.calls.slice(first).filter(({ endpoint }) => endpoint === metadata[name]);
    const { client_id, client_secret } = site.entry;
    return {
      ...site,
      user,
      calls,
      refreshes: () =>
        calls('token_endpoint').filter(({ params }) => params.grant_type === 'refresh_token'),
      newestTokens: () => calls('token_endpoint').at(-1).json(),
      /** Uses a refresh token as the gateway would. */
      redeem: (refresh_token) =>
        request(metadata.token_endpoint, {
          form: { grant_type: 'refresh_token', refresh_token },
          headers: { authorization: `Basic ${btoa(`${client_id}:${client_secret}`)}` },
        }),
    };
  }

  await t.test('a login in Chromium brings the identity, groups and roles', async (t) => {
    const { url, user } = await arrange(t, {
      person: { groups: ['staff', 'sales'], roles: ['editor'] },
      roles: { writer: hasRole('editor'), owner: hasRole('owner') },
      routes: [
        { path: '/drafts', allow: { roles: ['writer'] } },
        { path: '/billing', allow: { roles: ['owner'] } },
        { path: '/canteen', allow: { groups: ['staff'] } },
        { path: '/admin', allow: { groups: ['admins'] } },
      ],
    });
    const page = await openTab(await startBrowser(t), `${url}/drafts?page=2`);
    const { headers } = await (await signIn(page, user)).json();

    assert.equal(page.url(), `${url}/drafts?page=2`);
    assert.equal(headers['x-forwarded-user'], `sso:${user.subject}`);
    assert.equal(headers['x-forwarded-email'], user.email);
    assert.equal(headers['x-forwarded-preferred-username'], user.username);
    assert.equal(headers['x-forwarded-roles'], 'writer');
    const groups = headers['x-forwarded-groups']
      .split(',')
      .filter((group) => !group.startsWith('role:'));
    assert.deepEqual(groups.sort(), ['sales', 'staff']);
    for (const [path, status] of Object.entries({
      '/canteen': 200,
      '/billing': 403,
      '/admin': 403,
    })) {
      assert.equal((await page.goto(url + path)).status(), status, path);
    }
  });

  await t.test('200 simultaneous requests cause one refresh', async (t) => {
    // Long enough for a busy machine to finish the storm before the next refresh is due.
    const { url, user, refreshes, redeem } = await arrange(t, {
      settings: { refresh_interval: '6s' },
    });
    const client = await signedIn(url, user);
    const previous = { headers: { cookie: client.cookie(url) } };
    await sleep(6000);

    const answers = await Promise.all(Array.from({ length: 200 }, () => client.request(url)));
    assert.deepEqual(
      answers.map(({ status }) => status),
      Array(200).fill(200),
    );
    assert.deepEqual(
      refreshes().map(({ status }) => status),
      [200],
    );

    assert.notEqual(client.cookie(url), previous.headers.cookie);
    assert.equal((await client.request(url)).status, 200);
    assert.equal((await request(url, previous)).status, 200, 'the previous cookie has a grace');
    assert.equal(refreshes().length, 1);

    await browseUntil(client, url, 'a second refresh', () => refreshes().length === 2);
    const [first, second] = refreshes();
    assert.equal(second.status, 200);
    assert.equal(second.params.refresh_token, first.json().refresh_token);
    // The provider would not have forgiven a second use.
    assert.equal((await redeem(first.params.refresh_token)).json().error, 'invalid_grant');
  });

  await t.test('sessions and logins outlive a rotation of the signing key', async (t) => {
    const { url, user, calls, newestTokens } = await arrange(t, { settings: QUICK_REFRESH });
    const client = await signedIn(url, user);
    const oldKey = jwtPart(newestTokens().id_token, 0).kid;

    await provider.rotateKeys();
    await browseUntil(
      client,
      url,
      'the keys to be fetched again',
      () => calls('jwks_uri').length > 1,
    );
    await signedIn(url, user);

    assert.notEqual(jwtPart(newestTokens().id_token, 0).kid, oldKey);
    assert.equal((await client.request(url)).status, 200);
    const [, after, ...more] = calls('jwks_uri');
    assert.ok(after.json().keys.every(({ kid }) => kid !== oldKey));
    assert.deepEqual(more, []);
  });

  await t.test(
    'tokens with unknown keys cause one fetch of the keys in five seconds',
    async (t) => {
      const { url, calls } = await arrange(t);
      const started = Date.now();
      for (let n = 0; n < 20; n++) {
        const parts = [JSON.stringify({ alg: 'RS256', kid: randomUUID() }), '{}', 'signature'];
        const logout_token = parts.map((part) => Buffer.from(part).toString('base64url')).join('.');
        assert.equal(
          (await request(`${url}/_auth/backchannel_logout/sso`, { form: { logout_token } })).status,
          400,
        );
      }
      const [fetches, allowed] = [
        calls('jwks_uri').length,
        Math.ceil((Date.now() - started) / KEY_REFETCH_PAUSE),
      ];
      assert.ok(fetches >= 1 && fetches <= allowed, `${fetches} fetches`);
    },
  );

  await t.test('someone who is removed from a group loses its access', async (t) => {
    const { url, user } = await arrange(t, {
      person: { groups: ['admins'] },
      settings: QUICK_REFRESH,
    });
    const client = await signedIn(`${url}/admin`, user);

    await provider.removeFromGroup(user, 'admins');
    await sleep(2000);

    const denied = await client.request(`${url}/admin`);
    assert.deepEqual([denied.status, denied.json().rule], [403, 'admin-area']);
    assert.doesNotMatch(
      (await client.request(url)).json().headers['x-forwarded-groups'] ?? '',
      /admins/,
    );
  });

  await t.test('someone who is disabled loses the session', async (t) => {
    const { url, user, gateway } = await arrange(t, { settings: QUICK_REFRESH });
    const client = await signedIn(url, user);

    await provider.disable(user);
    await sleep(2000);

    assert.equal((await client.request(url)).status, 401);
    await gateway.logged({ user: `sso:${user.subject}`, cause: /invalid_grant/ });
  });

  await t.test('signing out revokes the refresh token', async (t) => {
    const { url, user, newestTokens, redeem, calls } = await arrange(t);
    const client = await signedIn(url, user);
    const { refresh_token } = newestTokens();

    // The redirect is not followed, since the provider's logout would end the token as well.
    const { headers } = await client.request(`${url}/_auth/sign_out`, { form: {} });

    assert.equal(headers.location.split('?')[0], metadata.end_session_endpoint);
    const revoked = calls('revocation_endpoint').map(({ params, status }) => [
      params.token,
      status,
    ]);
    assert.deepEqual(revoked, [[refresh_token, 200]]);
    assert.equal((await redeem(refresh_token)).json().error, 'invalid_grant');
  });

  await t.test('signing out in Chromium ends the provider’s login too', async (t) => {
    const { url, user, calls } = await arrange(t);
    const page = await openTab(await startBrowser(t), url);
    await signIn(page, user);

    await page.goto(`${url}/admin`);
    await follow(page, 'Sign out');
    // A provider may ask first (RP-Initiated Logout 1.0 §2).
    if (page.url().startsWith(provider.issuer)) await follow(page, 'Logout');

    assert.equal(page.url(), `${url}/_auth/signed_out`);
    assert.equal(await heading(page), 'You’re signed out');
    assert.equal(
      jwtPart(calls('end_session_endpoint')[0].params.id_token_hint, 1).sub,
      user.subject,
    );
    await page.goto(url);
    assert.equal(
      await page.locator('[type=password]').count(),
      1,
      'the provider asks for the password again',
    );
  });

  for (const [backchannel, reach, otherDevice] of [
    ['sid', 'that session', 200],
    ['sub', 'every session', 401],
  ]) {
    await t.test(`a back-channel logout by ${backchannel} ends ${reach} of the user`, async (t) => {
      const { url, user, gateway, refreshes } = await arrange(t, { client: { backchannel } });
      const page = await openTab(await startBrowser(t), url);
      assert.equal((await signIn(page, user)).status(), 200);
      const [phone, bystander] = [
        await signedIn(url, user),
        await signedIn(url, await provider.addUser()),
      ];

      await page.goto(metadata.end_session_endpoint);
      await follow(page, 'Logout');
      await gateway.logged({ path: '/_auth/backchannel_logout/sso', status: 200 });

      await page.goto(url);
      assert.ok(
        page.url().startsWith(provider.issuer),
        `the browser is still let in at ${page.url()}`,
      );
      assert.equal((await phone.request(url)).status, otherDevice);
      assert.equal((await bystander.request(url)).status, 200);
      assert.deepEqual(refreshes(), [], 'no refresh had a part in it');
      assert.equal((await signIn(page, user)).status(), 200);
      assert.equal(page.url(), `${url}/`);
    });
  }

  const guarded = (allow) => [
    { path: '/vault', allow },
    { path: '/', allow: 'authenticated' },
  ];

  await t.test('signed_in_within asks for the password again, once', async (t) => {
    const { url, user, calls } = await arrange(t, { routes: guarded({ signed_in_within: '4s' }) });
    const client = await signedIn(`${url}/vault`, user);
    await sleep(5000);
    assert.equal((await client.request(`${url}/vault`)).status, 403);
    assert.equal((await client.request(url)).status, 200);

    const page = await client.signIn(`${url}/vault?box=3`, user);

    assert.deepEqual([page.status, page.url], [200, `${url}/vault?box=3`]);
    assert.deepEqual(
      calls('authorization_endpoint').map(({ params }) => /\blogin\b/.test(params.prompt ?? '')),
      [false, true],
    );
  });

  await t.test(
    'a step-up that brings no second factor ends in a refusal, not a loop',
    async (t) => {
      const { url, user, calls } = await arrange(t, { routes: guarded({ mfa: true }) });
      const client = await signedIn(url, user);

      const page = await client.signIn(`${url}/vault`, user);

      assert.equal(page.status, 403);
      assert.match(page.text, /need a second factor/);
      assert.equal(calls('authorization_endpoint').length, 2);
    },
  );

  for (const [alg, ...kind] of [
    ['RS256', 'rsa', { modulusLength: 2048 }],
    ['ES256', 'ec', { namedCurve: 'P-256' }],
  ]) {
    await t.test(
      `private_key_jwt with ${alg} serves for login, refresh and revocation`,
      async (t) => {
        const { publicKey, privateKey } = generateKeyPairSync(...kind);
        const kid = randomUUID();
        const { url, user, calls, refreshes } = await arrange(t, {
          client: { publicKey: { ...publicKey.export({ format: 'jwk' }), kid, alg, use: 'sig' } },
          settings: {
            ...QUICK_REFRESH,
            private_key: privateKey.export({ format: 'pem', type: 'pkcs8' }),
            private_key_id: kid,
          },
        });

        const client = await signedIn(url, user);
        await browseUntil(client, url, 'a refresh', () => refreshes().length > 0);
        await client.request(`${url}/_auth/sign_out`, { form: {} });

        assert.equal(calls('revocation_endpoint').length, 1);
        for (const { status, params, headers } of [
          ...calls('token_endpoint'),
          ...calls('revocation_endpoint'),
        ]) {
          assert.equal(status, 200);
          assert.equal(jwtPart(params.client_assertion, 0).alg, alg);
          assert.equal(headers.authorization ?? params.client_secret, undefined);
        }
      },
    );
  }
}

async function signedIn(url, user) {
  const client = new Client();
  const page = await client.signIn(url, user);
  assert.equal(page.status, 200, page.text);
  assert.equal(page.json().headers['x-forwarded-user'], `sso:${user.subject}`);
  return client;
}

/** Keeps asking for `url`, which must be let in each time, until `happened`. */
function browseUntil(client, url, what, happened) {
  return until(what, async () => {
    assert.equal((await client.request(url)).status, 200);
    return happened();
  });
}

function jwtPart(token, index) {
  return JSON.parse(Buffer.from(token.split('.')[index], 'base64url'));
}
