// The output of `doorward recipe`, each in its real front proxy.

import assert from 'node:assert/strict';
import { createHash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { test } from 'node:test';

import { startApp } from './support/app.js';
import { Client, request } from './support/client.js';
import { FRONTS, startFront } from './support/fronts.js';
import { startGateway } from './support/gateway.js';
import { LOOPBACK, freePort } from './support/net.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { until } from './support/wait.js';

const API_KEY = `dwk_${randomUUID()}`;
const [INSIDE, OUTSIDE] = ['127.0.0.2', '127.0.0.3'];
const PAGE = { accept: 'text/html' };
const ASKS_FOR_PUT = { 'access-control-request-method': 'PUT' };
const FORGED = Object.fromEntries(
  ['user', 'email', 'preferred-username', 'groups', 'roles'].map((name) => [
    `x-forwarded-${name}`,
    'forged',
  ]),
);

for (const front of FRONTS) {
  test(front, async (t) => {
    const { url, app, gateway, provider } = await arrange(t, front);
    const signedIn = async (person) => {
      const [client, user] = [new Client(), await provider.addUser(person)];
      const page = await client.signIn(`${url}/docs?page=2&q=a%26b`, user);
      assert.equal(page.status, 200, page.text);
      return { client, user, page };
    };
    const { client, user, page } = await signedIn({ groups: ['staff'] });

    await t.test('a login leads back to the page, and the app learns who it is', async () => {
      const { url: target, headers } = page.json();
      assert.equal(target, '/docs?page=2&q=a%26b');
      assert.equal(headers['x-forwarded-user'], `sso:${user.subject}`);
      assert.equal(headers['x-forwarded-email'], user.email);
      assert.equal(headers['x-forwarded-preferred-username'], user.username);
      assert.equal(headers['x-forwarded-groups'], 'staff');
      assert.equal(headers['x-forwarded-roles'], 'member');
    });

    await t.test('a visitor gets a redirect for a page, and JSON for anything else', async () => {
      const script = await request(`${url}/docs`);
      assert.equal(script.status, 401);
      assert.equal(script.json().login_url, `${url}/_auth/sign_in?rd=%2Fdocs`);
      assert.match(script.headers['www-authenticate'], /^Bearer/);

      const form = await request(`${url}/docs`, { form: { a: '1' }, headers: PAGE });
      assert.equal(form.status, 303);
      assert.ok(form.headers.location.startsWith(provider.issuer));
    });

    await t.test('a denial brings the page, the JSON or the redirect', async () => {
      const denied = await client.navigate(`${url}/admin`);
      assert.equal(denied.status, 403);
      assert.match(denied.headers['content-type'], /^text\/html/);
      assert.match(denied.text, /admin-area/);
      assert.deepEqual((await client.request(`${url}/admin`)).json(), {
        error: 'forbidden',
        rule: 'admin-area',
      });
      assert.equal((await client.navigate(`${url}/paid`)).url, `${url}/public/plans`);
    });

    await t.test('no other spelling of the path or method gets past a rule', async () => {
      const headers = { cookie: client.cookie(url) };
      for (const path of ['/ADMIN', '/%61dmin', '/admin;a', '//admin', '/public/../admin']) {
        assert.match(`${await statusOf(url, path, headers)}`, /^40[03]$/, path);
      }
      for (const claim of [
        { 'x-forwarded-uri': '/public', 'x-forwarded-method': 'GET' },
        { 'x-original-url': `${url}/public`, 'x-original-method': 'GET' },
      ]) {
        assert.equal((await client.request(`${url}/admin`, { headers: claim })).status, 403);
        const write = await client.request(`${url}/docs`, { method: 'DELETE', headers: claim });
        assert.equal(write.status, 403);
      }
      assert.deepEqual(
        app.requests.filter(({ handler }) => handler === 'admin'),
        [],
      );

      const admin = await signedIn({ groups: ['admins'] });
      assert.equal((await admin.client.request(`${url}/ADMIN`)).json().handler, 'admin');
    });

    await t.test("rules see the client's address, which it cannot choose", async () => {
      const from = (localAddress, headers) => statusOf(url, '/internal', headers, localAddress);
      assert.equal(await from(INSIDE), 200);
      assert.equal(await from(OUTSIDE, { 'x-forwarded-for': INSIDE }), 401);
    });

    await t.test('a write keeps its body, unless it comes from another origin', async () => {
      const post = (origin) =>
        client.request(`${url}/docs`, { form: { title: 'Plan' }, headers: { origin } });
      assert.deepEqual((await post(url)).json().body, { title: 'Plan' });
      assert.equal((await post('https://other.example')).status, 403);
    });

    await t.test('a preflight gets through only without a body', async () => {
      const preflight = async (headers, body) => {
        const outgoing = http.request(`${url}/cors`, {
          method: 'OPTIONS',
          headers: { origin: 'https://other.example', ...ASKS_FOR_PUT, ...headers },
          agent: false,
        });
        const [answer] = await once(outgoing.end(body), 'response');
        return answer.resume().statusCode;
      };
      for (const body of ['a', 'a longer body']) {
        for (const framing of [
          { 'content-length': body.length },
          { 'transfer-encoding': 'chunked' },
        ]) {
          const status = await preflight({ ...framing, 'x-original-body': '0' }, body);
          assert.match(`${status}`, /^4/, JSON.stringify(framing));
        }
      }
      assert.ok(app.requests.every(({ method }) => method !== 'OPTIONS'));
      assert.equal(await preflight(), 200);
    });

    await t.test('a WebDAV destination is checked too', async () => {
      const move = (destination) =>
        request(`${url}/public/a`, { method: 'MOVE', headers: { destination } });
      assert.equal((await move(`${url}/public/b`)).status, 200);
      assert.equal((await move(`${url}/docs`)).status, 403);
    });

    await t.test('forged identity headers are overwritten, on a public route too', async () => {
      const headers = { ...FORGED, 'x-forwarded-host': 'forged' };
      const own = await client.request(`${url}/docs`, { headers });
      assert.equal(own.json().headers['x-forwarded-user'], `sso:${user.subject}`);
      assert.doesNotMatch(own.text, /forged/);

      const seen = (await request(`${url}/public`, { headers })).json().headers;
      const nothing = ['traefik', 'envoy'].includes(front) ? '' : undefined;
      for (const name of Object.keys(FORGED)) assert.equal(seen[name], nothing, name);
      assert.notEqual(seen['x-forwarded-host'], 'forged');
      assert.equal((await request(`${url}/docs`, { headers })).status, 401);
    });

    await t.test('naming an identity header in Connection does not remove it', async () => {
      const headers = { connection: 'close, X-Forwarded-Groups' };
      const answer = await client.request(`${url}/docs`, { headers });
      assert.equal(answer.json().headers['x-forwarded-groups'], 'staff');
    });

    await t.test('another spelling or another reserved header never reaches the app', async () => {
      for (const name of [
        'X_Forwarded_User',
        'X.Forwarded.Groups',
        'Remote-User',
        'X-Auth-Request-Email',
        'X-Original-URL',
        'X-HTTP-Method-Override',
      ]) {
        const answer = await request(`${url}/public`, { headers: { [name]: 'forged' } });
        // Either the front drops it, or Doorward refuses the request.
        assert.match(`${answer.status}`, /^(200|403)$/, name);
        assert.doesNotMatch(answer.text, /forged/, name);
      }
    });

    await t.test('the check endpoint is not public', async () => {
      const headers = {
        cookie: client.cookie(url),
        ...(front === 'nginx'
          ? { 'x-original-url': `${url}/docs`, 'x-original-method': 'GET' }
          : { 'x-forwarded-uri': '/docs', 'x-forwarded-method': 'GET' }),
      };
      for (const rest of ['', '?a', '/', '/answer', '/docs']) {
        assert.equal(await statusOf(url, `/_auth/auth${rest}`, headers), 404, rest);
      }
      for (const path of [
        '/_auth/auth/../x',
        '/_auth/auth/%2e%2e/x',
        '/_auth/x/../auth',
        '/_auth//auth',
        '/_auth/%61uth',
      ]) {
        assert.match(`${await statusOf(url, path, headers)}`, /^40[04]$/, path);
      }
    });

    await t.test("the app gets its own cookies and credentials, and not Doorward's", async () => {
      const seen = async (headers) => (await request(`${url}/docs`, { headers })).json().headers;
      const cookie = client.cookie(url);
      assert.match(cookie, /doorward=/);
      assert.ok(!(await seen({ cookie })).cookie);
      const own = await seen({ cookie: `a=1; ${cookie}; b=2`, authorization: 'Token of-the-app' });
      assert.deepEqual([own.cookie, own.authorization], ['a=1; b=2', 'Token of-the-app']);

      for (const headers of [{ 'x-api-key': API_KEY }, { authorization: `Bearer ${API_KEY}` }]) {
        const program = await seen(headers);
        assert.equal(program['x-forwarded-user'], 'api_key:ci');
        assert.doesNotMatch(JSON.stringify(program), /dwk_|\{http\./);
      }
    });

    await t.test('refresh with rotating tokens', { concurrency: true }, async (t) => {
      const large = () => ({ groups: Array.from({ length: 100 }, () => randomUUID()) });
      const sessions = [];
      for (const person of [{}, large(), {}]) {
        const session = await signedIn(person);
        sessions.push({ ...session, first: session.client.cookie(url), token: newestToken() });
      }
      const [small, split, deaf] = sessions;

      function newestToken() {
        const isLogin = ({ params }) => params.grant_type === 'authorization_code';
        return provider.calls.findLast(isLogin).json().refresh_token;
      }

      /** Asks until the provider has replaced the session's token twice, and returns the answers. */
      async function twoRefreshes({ token }, ask) {
        const answers = [];
        const successor = (token) => {
          const uses = provider.calls.filter(({ params }) => token && params.refresh_token === token);
          assert.ok(uses.length <= 1, 'a refresh token was used twice');
          return uses[0]?.json().refresh_token;
        };
        await until('two refreshes', async () => {
          const done = successor(successor(token));
          answers.push(await ask());
          assert.equal(answers.at(-1).status, 200);
          return done;
        });
        return answers;
      }

      await Promise.all([
        t.test('the new cookie reaches the browser', async () => {
          const answers = await twoRefreshes(small, () => small.client.request(url));
          assert.notEqual(small.client.cookie(url), small.first);
          if (front !== 'nginx') return;
          for (const { headers } of answers) {
            assert.equal(headers['cache-control'], headers['set-cookie'] && 'no-store');
          }
        }),
        t.test('a split cookie arrives whole, or through nginx not at all', async () => {
          assert.match(split.first, /doorward\.1=/);
          await twoRefreshes(split, () => split.client.request(url));
          assert.equal(split.client.cookie(url) === split.first, front === 'nginx');
        }),
        t.test('the session lives on when no update arrives', async () => {
          await twoRefreshes(deaf, () => request(url, { headers: { cookie: deaf.first } }));
        }),
      ]);
    });

    await t.test('signing out ends the session', async () => {
      const headers = { cookie: client.cookie(url) };
      await client.request(`${url}/_auth/sign_out`, { form: {}, headers: { origin: url } });
      assert.doesNotMatch(client.cookie(url), /doorward=/);
      assert.equal((await request(`${url}/docs`, { headers })).status, 401);
    });

    await t.test('nothing gets through while Doorward is down', async () => {
      await gateway.stop('SIGKILL');
      assert.match(`${(await request(`${url}/public`)).status}`, /^50[023]$/);
    });
  });
}

async function arrange(t, front) {
  const [provider, app, port] = await Promise.all([startOidcProvider(t), startApp(t), freePort()]);
  const url = `http://${LOOPBACK}:${port}`;
  const entry = { ...(await provider.addClient({ url })), refresh_interval: '1s' };
  const gateway = await startGateway(
    t,
    `
    public_url: ${url}
    forward_auth: ${front}
    trusted_proxies: [${LOOPBACK}]
    session: { secrets: ["\${SESSION_SECRET}"] }
    providers: [${JSON.stringify(entry)}]
    api_keys: [{ name: ci, sha256: "${createHash('sha256').update(API_KEY).digest('hex')}" }]
    roles: { member: { groups: [staff] } }
    routes:
      - { path: /public/**, allow: anyone }
      - { path: /cors, cors_preflight: true, allow: authenticated }
      - { path: /internal, from: [${INSIDE}], allow: anyone }
      - { name: admin-area, path: /admin/**, allow: { groups: [admins] } }
      - { path: /paid, allow: { groups: [customers] }, on_deny: { redirect: /public/plans } }
      - { path: /**, methods: [GET, POST], allow: authenticated }
    `,
  );
  await startFront(t, front, { port, gateway, app: app.port });
  return { url, app, gateway, provider };
}

/** Sends the path as it is, where a URL would be normalised. */
async function statusOf(url, path, headers, localAddress) {
  const outgoing = http.get(url, { path, headers, localAddress, agent: false });
  const [answer] = await once(outgoing, 'response');
  return answer.resume().statusCode;
}
