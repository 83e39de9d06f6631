// What other programs make of Doorward's assertion and app cookie, and Doorward of their tokens.

import assert from 'node:assert/strict';
import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { test } from 'node:test';

import express from 'express';
import * as jose from 'jose';
import Provider from 'oidc-provider';
import MemoryAdapter from 'oidc-provider/lib/adapters/memory_adapter.js';
import { createCookieSessionStorage } from 'react-router';

import { Client, request } from './support/client.js';
import { startGateway } from './support/gateway.js';
import { serve } from './support/net.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { startSite } from './support/site.js';

const API = 'https://api.example.com';
const ROUTES = [
  { path: '/public/**', allow: 'anyone' },
  { path: '/**', allow: 'authenticated' },
];

const bearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });

test('the assertion, verified by jose', async (t) => {
  const provider = await startOidcProvider(t);
  const user = await provider.addUser({ groups: ['staff'] });

  async function arrange(t, config) {
    const site = await startSite(t, provider, {
      routes: ROUTES,
      roles: { member: { groups: ['staff'] } },
      headers: { 'X-Doorward-Assertion': '{assertion}' },
      ...config,
    });
    const client = new Client();
    const token = (await client.signIn(site.url, user)).json().headers['x-doorward-assertion'];
    const expected = { issuer: site.url, audience: site.url, algorithms: ['ES256'] };
    return { ...site, client, token, expected };
  }
  const keysAt = (url) => jose.createRemoteJWKSet(new URL(`${url}/_auth/jwks.json`));
  const { url, yaml, client, token, expected } = await arrange(t, {
    settings: { bearer: { audiences: [API] } },
  });

  await t.test('it checks out against jwks.json, and says who is calling', async () => {
    const { payload, protectedHeader } = await jose.jwtVerify(token, keysAt(url), expected);
    const { iat, exp, ...claims } = payload;
    assert.deepEqual(claims, {
      iss: url,
      aud: url,
      sub: `sso:${user.subject}`,
      provider: 'sso',
      email: user.email,
      preferred_username: user.username,
      groups: ['staff'],
      roles: ['member'],
    });
    assert.ok([300, 301].includes(exp - iat));

    const [key] = (await request(`${url}/_auth/jwks.json`)).json().keys;
    assert.equal(protectedHeader.kid, await jose.calculateJwkThumbprint(key));
    assert.equal(key.d, undefined);
  });

  await t.test('it is reused, but not for another origin', async () => {
    const sent = async (headers) =>
      (await client.request(url, { headers })).json().headers['x-doorward-assertion'];
    assert.equal(await sent(), token);
    const otherPort = `${new URL(url).hostname}:1`;
    await assert.rejects(jose.jwtVerify(await sent({ host: otherPort }), keysAt(url), expected), {
      claim: 'aud',
    });
    assert.equal(await sent({ host: 'other.test' }), undefined);
  });

  await t.test('a visitor cannot supply one, and it is no credential', async () => {
    const headers = { 'x-doorward-assertion': token };
    const seen = (await request(`${url}/public`, { headers })).json();
    assert.equal(seen.headers['x-doorward-assertion'], undefined);
    assert.equal((await request(url, { headers })).status, 401);
    assert.equal((await request(url, bearer(token))).status, 401);
  });

  await t.test('a replica vouches for it for as long as it has the secret', async (t) => {
    const secret = '"${SESSION_SECRET}"';
    const replica = async (secrets) =>
      keysAt((await startGateway(t, yaml.replace(secret, secrets))).url);
    await jose.jwtVerify(token, await replica(`"${randomUUID()}", ${secret}`), expected);
    await assert.rejects(jose.jwtVerify(token, await replica(`"${randomUUID()}"`), expected), {
      code: 'ERR_JWKS_NO_MATCHING_KEY',
    });
  });

  await t.test("the operator's own key signs it", async (t) => {
    const { privateKey, publicKey } = await jose.generateKeyPair('ES256', { extractable: true });
    const keys = [await jose.exportPKCS8(privateKey)];
    const { url, token, expected } = await arrange(t, { assertion: { keys } });
    await jose.jwtVerify(token, publicKey, expected);
    await jose.jwtVerify(token, keysAt(url), expected);
  });
});

test("oidc-provider's access token as Bearer", async (t) => {
  const [provider, stranger] = [await startTokenIssuer(t), await startTokenIssuer(t)];
  const { url } = await startSite(t, provider, {
    settings: { bearer: { audiences: [API] } },
    routes: [
      { path: '/reports', allow: { groups: ['robots'] } },
      { path: '/admin', allow: { groups: ['admins'] } },
      ...ROUTES,
    ],
  });
  const token = await provider.tokenFor(API);

  await t.test('it brings an identity, to which the rules apply', async () => {
    const { headers } = (await request(`${url}/reports`, bearer(token))).json();
    assert.equal(headers['x-forwarded-user'], 'sso:reporter');
    assert.equal(headers['x-forwarded-groups'], 'robots');
    assert.equal(headers.authorization, `Bearer ${token}`);
    assert.equal((await request(`${url}/admin`, bearer(token))).status, 403);
  });

  await t.test('a bad one gets a 401, and never a redirect', async () => {
    const [head, , signature] = token.split('.');
    const claims = { ...jose.decodeJwt(token), groups: ['admins'] };
    for (const [what, bad] of Object.entries({
      'another audience': await provider.tokenFor('https://other.example.com'),
      'another issuer': await stranger.tokenFor(API),
      altered: [head, jose.base64url.encode(JSON.stringify(claims)), signature].join('.'),
      unsigned: new jose.UnsecuredJWT(claims).encode(),
    })) {
      const { status, headers } = await request(url, {
        headers: { ...bearer(bad).headers, accept: 'text/html' },
      });
      assert.equal(status, 401, what);
      assert.match(headers['www-authenticate'], /^Bearer/, what);
    }
  });
});

test("the app cookie, in react-router's session storage", async (t) => {
  const [secret, oldSecret] = [randomUUID(), randomUUID()];
  const storageWith = (...secrets) =>
    createCookieSessionStorage({ cookie: { name: '__session', secrets } });
  const { getSession, commitSession } = storageWith(secret, oldSecret);

  // Answers with the session as it came, then applies the request's `set` and `flash`.
  const app = await serve(
    t,
    express().use(express.json(), async ({ headers, body }, response) => {
      const session = await getSession(headers.cookie);
      const keys = ['userId', 'groups', 'cart', 'notice'];
      const seen = Object.fromEntries(keys.map((key) => [key, session.get(key)]));
      for (const action of ['set', 'flash']) {
        for (const entry of Object.entries(body?.[action] ?? {})) session[action](...entry);
      }
      response.set('set-cookie', await commitSession(session)).json(seen);
    }),
  );
  const provider = await startOidcProvider(t);
  const { url } = await startSite(t, provider, {
    upstream: app.url,
    routes: ROUTES,
    app_cookie: {
      format: 'react-router',
      secret: [secret, oldSecret],
      data: { userId: '{user}', groups: '{groups}' },
    },
  });
  const user = await provider.addUser({ groups: ['staff', 'Zürich, 東京'] });
  const identity = { userId: `sso:${user.subject}`, groups: user.groups };
  const cart = ['crème brûlée', '🍣', { count: 2 }];
  const client = new Client();
  const visit = async (json) => (await client.request(`${url}/public`, { json })).json();

  await t.test("a login adds the user to the visitor's session", async () => {
    assert.deepEqual(await visit({ set: { cart } }), {});
    assert.deepEqual((await client.signIn(url, user)).json(), { ...identity, cart });
  });

  await t.test('flash data is read once', async () => {
    await visit({ flash: { notice: 'Saved ✓' } });
    assert.deepEqual(await visit(), { ...identity, cart, notice: 'Saved ✓' });
    assert.deepEqual(await visit(), { ...identity, cart });
  });

  await t.test("the mapped keys are Doorward's, whatever the app wrote", async () => {
    await visit({ set: { userId: 'root', groups: ['admins'] }, flash: { userId: 'root' } });
    assert.deepEqual(await visit(), { ...identity, cart });
  });

  await t.test('after signing out they are gone, and the rest stays', async () => {
    await visit({ flash: { userId: 'root' } });
    await client.request(`${url}/_auth/sign_out`, { form: {} });
    const kept = await getSession(client.cookie(url));
    assert.equal(kept.data.userId, identity.userId, 'the browser still holds it');
    assert.deepEqual(await visit(), { cart });
  });

  await t.test('an older secret opens the cookie, and an unknown one does not', async () => {
    const seenWith = async (secret) => {
      const storage = storageWith(secret);
      const session = await storage.getSession();
      session.set('userId', 'root');
      session.set('cart', cart);
      const [cookie] = (await storage.commitSession(session)).split(';');
      return (await request(`${url}/public`, { headers: { cookie } })).json();
    };
    assert.deepEqual(await seenWith(oldSecret), { cart });
    assert.deepEqual(await seenWith(randomUUID()), {});
  });
});

/** An oidc-provider that gives its one client JWT access tokens (RFC 9068) for any audience. */
async function startTokenIssuer(t) {
  const { server, url: issuer } = await serve(t);
  const credentials = { client_id: 'reporter', client_secret: randomUUID() };
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const provider = new Provider(issuer, {
    adapter: class extends MemoryAdapter {},
    clients: [
      {
        ...credentials,
        grant_types: ['client_credentials'],
        response_types: [],
        token_endpoint_auth_method: 'client_secret_post',
      },
    ],
    jwks: { keys: [privateKey.export({ format: 'jwk' })] },
    cookies: { keys: [randomUUID()] },
    ttl: { ClientCredentials: 600 },
    extraTokenClaims: () => ({ groups: ['robots'] }),
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      resourceIndicators: {
        getResourceServerInfo: (_, audience) => ({ audience, scope: '', accessTokenFormat: 'jwt' }),
      },
    },
  });
  server.on('request', provider.callback());
  return {
    addClient: () => ({ id: 'sso', type: 'oidc', issuer, ...credentials }),
    async tokenFor(resource) {
      const form = { ...credentials, grant_type: 'client_credentials', resource };
      const answer = await request(`${issuer}/token`, { form });
      assert.equal(answer.status, 200, answer.text);
      return answer.json().access_token;
    },
  };
}
