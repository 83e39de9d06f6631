// Doorward as a proxy behind HAProxy, and behind an nginx with nothing but `proxy_pass`.

import assert from 'node:assert/strict';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';

import { startApp } from './support/app.js';
import { TEST_DOMAIN, appSaw, follow, openTab, signIn, startBrowser } from './support/browser.js';
import { request } from './support/client.js';
import { runToEnd } from './support/fleet.js';
import { runFront } from './support/fronts.js';
import { startGateway } from './support/gateway.js';
import { LOOPBACK, freePort } from './support/net.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { setting, startProcess, tempDir } from './support/process.js';
import { until } from './support/wait.js';

const SESSION = { secrets: ['for-this-test-only-for-this-test-only'] };
const ANA = { username: 'ana', password: 'marble otter lantern 19' };

function yaml(config) {
  const lines = Object.entries(config).map(([key, value]) => `${key}: ${JSON.stringify(value)}\n`);
  return lines.join('');
}

test('HAProxy', async (t) => {
  const [app, port, stats] = await Promise.all([startApp(t), freePort(), freePort()]);
  const gateway = await startGateway(
    t,
    yaml({
      public_url: `http://${LOOPBACK}:${port}`,
      upstream: app.url,
      session: SESSION,
      trusted_proxies: [LOOPBACK],
      providers: [{ id: 'sso', type: 'oidc', issuer: app.url, client_id: 'a', client_secret: 'b' }],
      routes: [{ path: '/public', allow: 'anyone' }],
    }),
  );
  const checks = { bare: '', ready: '/_auth/readyz', get: 'GET /_auth/healthz', wrong: 'GET /' };
  const backends = Object.entries(checks).map(
    ([name, check]) => `backend ${name}
      option httpchk ${check}
      server doorward ${LOOPBACK}:${gateway.port} check inter 200ms`,
  );
  const file = join(tempDir(), 'haproxy.cfg');
  await writeFile(
    file,
    `defaults
      mode http
      timeout connect 5s
      timeout client 30s
      timeout server 30s
    frontend web
      bind ${LOOPBACK}:${port}
      option forwardfor
      default_backend bare
    frontend stats
      bind ${LOOPBACK}:${stats}
      stats uri /
    ${backends.join('\n')}\n`,
  );
  const table = async () => (await request(`http://${LOOPBACK}:${stats}/;csv`)).text;
  await startProcess(t, 'haproxy', ['-db', '-f', file], { ready: () => table().catch(() => {}) });

  await t.test('its health checks pass, and one of an app’s path without a Host does not', async () => {
    const result = async (name) => (await table()).match(`\n${name},doorward,.*,(L7\\w+),`)?.[1];
    for (const name of Object.keys(checks)) {
      assert.equal(await until(name, () => result(name)), name === 'wrong' ? 'L7STS' : 'L7OK');
    }
  });

  await t.test('a request passes, also from an unknown client', async () => {
    const headers = { 'x-forwarded-for': 'unknown' };
    const seen = (await request(`http://${LOOPBACK}:${port}/public`, { headers })).json();
    assert.equal(seen.headers['x-forwarded-for'], `unknown, ${LOOPBACK}, ${LOOPBACK}`);
  });
});

test('a default nginx on plain http', async (t) => {
  const [app, port, provider] = await Promise.all([startApp(t), freePort(), startOidcProvider(t)]);
  // Browsers send no Sec-Fetch-Site to such a name, as they would to a loopback address.
  const url = `http://app.${TEST_DOMAIN}:${port}`;
  const entry = await provider.addClient({ url });
  const gateway = await startGateway(
    t,
    yaml({
      public_url: url,
      upstream: app.url,
      session: SESSION,
      accounts: { database: `sqlite:${join(tempDir(), 'accounts.db')}` },
      providers: [
        { id: 'local', type: 'password' },
        { ...entry, response_mode: 'form_post' },
      ],
      routes: [{ path: '/**', allow: 'authenticated' }],
    }),
  );
  const users = join(tempDir(), 'users.csv');
  await writeFile(users, `username,password\n${ANA.username},${ANA.password}\n`);
  await runToEnd(setting('DOORWARD_BIN'), ['users', 'import', users, '-c', gateway.file]);
  const server = `server { listen ${LOOPBACK}:${port}; location / { proxy_pass ${gateway.url}; } }`;
  await runFront(t, 'nginx', server, port);

  await t.test('the password form works, and keeps a fragment', async (t) => {
    const page = await openTab(await startBrowser(t), `${url}/app?a=1#/orders/7`);
    await signIn(page, { ...ANA, password: 'wrong' });
    await signIn(page, ANA);

    assert.equal(page.url(), `${url}/app?a=1#/orders/7`);
    assert.equal((await appSaw(page)).headers['x-forwarded-preferred-username'], 'ana');
    await gateway.logged({ message: /Host differs from `public_url`/ });
  });

  await t.test('the password form works without JavaScript', async (t) => {
    const page = await openTab(await startBrowser(t, { javaScriptEnabled: false }), `${url}/app`);
    await signIn(page, ANA);
    assert.equal((await appSaw(page)).url, '/app');
  });

  const targets = ['/app#/orders/7', `/a?${'x'.repeat(2400)}`, `/a?${'b=%2F&'.repeat(1200)}`];
  for (const target of targets) {
    await t.test(`a form_post sign-in returns to a URL of ${target.length} bytes`, async (t) => {
      const page = await openTab(await startBrowser(t), url + target);
      await follow(page, 'Continue with sso');
      await signIn(page, await provider.addUser());
      await page.waitForURL(url + target);
      assert.equal((await appSaw(page)).url, target.split('#')[0]);
    });
  }
});
