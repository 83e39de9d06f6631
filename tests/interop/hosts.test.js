// One sign-in for apps on two root domains: in Chromium, with certificates from pebble, and behind each front.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, readdirSync, statSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { test } from 'node:test';

import { startApp } from './support/app.js';
import { OTHER_DOMAIN, TEST_DOMAIN, appSaw, follow, openTab, signIn, startBrowser } from './support/browser.js';
import { request } from './support/client.js';
import { FRONTS, startFront } from './support/fronts.js';
import { startGateway } from './support/gateway.js';
import { LOOPBACK, freePort } from './support/net.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { startPebble } from './support/pebble.js';
import { setting, tempDir } from './support/process.js';
import { onTerminal } from './support/terminal.js';
import { until } from './support/wait.js';

const AUTH = `auth.${TEST_DOMAIN}`;
const HOSTS = [`wiki.${TEST_DOMAIN}`, `shop.${OTHER_DOMAIN}`, `mail.${OTHER_DOMAIN}`];
const ISSUED = { message: 'a certificate was issued' };

test('one sign-in opens three apps on two domains over HTTPS', async (t) => {
  const [port, storage] = [await freePort(), join(tempDir(), 'certs')];
  const pebble = await startPebble(t, { tlsPort: port, seconds: 3600 });
  const apps = await Promise.all(HOSTS.map(() => startApp(t)));
  const route = (host, index) =>
    `  - { title: App ${index}, hosts: [${host}], path: /**, upstream: "${apps[index].url}", allow: authenticated }`;
  const yaml = [
    `public_url: https://${AUTH}:${port}`,
    `tls: { acme: ${JSON.stringify({ email: 'ops@example.com', storage, ...pebble.acme })} }`,
    'session: { secrets: "${SESSION_SECRET}", store: "sqlite:doorward.db", cookie: { same_site: strict } }',
    'providers: [{ id: local, type: password }]',
    'accounts: { database: "sqlite:doorward.db" }',
    'routes:',
    ...HOSTS.map(route),
    '',
  ].join('\n');
  const gateway = await startGateway(t, yaml, { port });
  const user = { username: 'ada@example.com', password: 'plum cobalt harbour 71' };
  execFileSync(setting('DOORWARD_BIN'), ['-c', gateway.file, 'users', 'add', user.username], {
    input: user.password,
    env: { SESSION_SECRET: 'x'.repeat(16) + 'a secret that this command does not use' },
  });
  for (const host of [AUTH, ...HOSTS]) await gateway.logged({ ...ISSUED, host });
  const urls = HOSTS.map((host) => `https://${host}:${port}/page?a=1`);
  const browser = await startBrowser(t, { args: [await pebble.chromiumFlag()] });

  await t.test('the password is typed once', async () => {
    const first = await openTab(browser, urls[1]);
    await first.waitForSelector('[name=password]');
    assert.match(await first.locator('main').textContent(), /App 1/);
    await signIn(first, user);
    await first.waitForURL(urls[1]);
    const tabs = await Promise.all(urls.map((url) => openTab(browser, url)));
    for (const [index, tab] of tabs.entries()) {
      await tab.waitForURL(urls[index]);
      const { headers } = await appSaw(tab);
      assert.deepEqual([headers['x-forwarded-email'], headers.cookie], [user.username, undefined]);
      assert.ok(apps[index].requests.every(({ headers }) => headers.host.startsWith(HOSTS[index])));
    }
  });

  await t.test('the front page of the sign-in host lists the apps', async () => {
    const tab = await openTab(browser, `https://${AUTH}:${port}/`);
    await tab.getByRole('link', { name: /App 2/ }).click();
    await tab.waitForURL(`https://${HOSTS[2]}:${port}/`);
  });

  await t.test('a sign-out on one host holds on all', async () => {
    await openTab(browser, `https://${HOSTS[1]}:${port}/_auth/sign_out`);
    for (const url of urls) {
      const tab = await openTab(browser, url);
      await tab.waitForSelector('[name=password]');
      assert.equal(new URL(tab.url()).hostname, AUTH);
    }
  });

  await t.test('a name is ordered when the config has it, and not when a client asks', async () => {
    const [ca, added] = [await pebble.root(), `new.${OTHER_DOMAIN}`];
    await assert.rejects(probe(port, `stranger.${OTHER_DOMAIN}`, { ca }), /altnames/);
    appendFileSync(gateway.file, `${route(added, 0)}\n`);
    await gateway.logged({ ...ISSUED, host: added });
    assert.equal((await probe(port, added, { ca })).status, 200);
    assert.doesNotMatch(pebble.log(), /stranger/);
  });

  await t.test('storage is private, and a restart needs no authority', async () => {
    for (const name of ['.', ...readdirSync(storage, { recursive: true })]) {
      assert.equal(statSync(join(storage, name)).mode & 0o077, 0, name);
    }
    const ca = await pebble.root();
    await Promise.all([pebble.stop(), gateway.stop()]);
    await startGateway(t, yaml, { port });
    assert.equal((await probe(port, HOSTS[0], { ca })).status, 200);
  });
});

test('a certificate is renewed under load, and outlasts an outage of the authority', async (t) => {
  const [port, admin] = [await freePort(), await freePort()];
  const pebble = await startPebble(t, { tlsPort: port, seconds: 24 });
  const app = await startApp(t);
  const gateway = await startGateway(
    t,
    `
    public_url: https://${AUTH}:${port}
    upstream: ${app.url}
    admin: { listen: "${LOOPBACK}:${admin}" }
    log: { access: false }
    tls: { acme: ${JSON.stringify({ storage: 'certs', ...pebble.acme })} }
    session: { secrets: "\${SESSION_SECRET}" }
    providers: [{ id: local, type: password }]
    accounts: { database: "sqlite:doorward.db" }
    routes: [{ path: /**, allow: anyone }]
    `,
    { port },
  );
  await gateway.logged(ISSUED);
  const [ca, serials, deadline] = [await pebble.root(), new Set(), Date.now() + 60_000];

  let count = 0;
  const load = async (keepAlive) => {
    const agent = new https.Agent({ keepAlive, maxCachedSessions: 0 });
    for (; serials.size < 2 && Date.now() < deadline; count++) {
      const { status, serial } = await probe(port, AUTH, { ca, agent, path: '/' });
      assert.equal(status, 200);
      serials.add(serial);
    }
    agent.destroy();
  };
  await Promise.all([true, true, false, false].map(load));
  assert.equal(serials.size, 2);
  t.diagnostic(`${count} requests, and none failed`);

  await pebble.stop();
  const failed = () => gateway.log().find(({ message }) => message.startsWith('no certificate'));
  assert.equal((await until('a failed order', failed, { timeout: 40_000 })).retry_in, '5s');
  const serial = async () => (await probe(port, AUTH, { rejectUnauthorized: false })).serial;
  assert.equal(await serial(), [...serials][1]);
  const { text } = await request(`http://${LOOPBACK}:${admin}/metrics`);
  assert.match(text, /^doorward_certificate_orders_total\{result="failure"\} [1-9]/m);
  assert.match(text, /^doorward_certificate_expiry_timestamp_seconds\{host="auth\..*"\} \d{10}$/m);

  await pebble.start();
  await until('a third certificate', async () => !serials.has(await serial()), { timeout: 60_000 });
});

for (const front of FRONTS) {
  test(`behind ${front}, one sign-in opens each host`, async (t) => {
    const [provider, port] = await Promise.all([startOidcProvider(t), freePort()]);
    const [url, apps] = [`http://${LOOPBACK}:${port}`, [await startApp(t), await startApp(t)]];
    const gateway = await startGateway(
      t,
      `
      public_url: ${url}
      forward_auth: ${front}
      trusted_proxies: [${LOOPBACK}]
      session: { secrets: "\${SESSION_SECRET}", store: "sqlite:doorward.db" }
      providers: [${JSON.stringify(await provider.addClient({ url }))}]
      routes:
        - { title: Wiki, hosts: [${HOSTS[0]}], path: /**, upstream: "${apps[0].url}", allow: authenticated, headers: { X-Wiki-User: "{email}" } }
        - { hosts: ["*.${OTHER_DOMAIN}"], path: /**, upstream: "${apps[1].url}", allow: authenticated }
      `,
    );
    await startFront(t, front, { gateway, port, app: apps[0].port });
    const user = await provider.addUser();
    const browser = await startBrowser(t, { extraHTTPHeaders: { 'x-wiki-user': 'forged' } });
    const urls = HOSTS.map((host) => `http://${host}:${port}/page?a=1`);

    const tab = await openTab(browser, urls[0]);
    await signIn(tab, user);
    for (const [index, url] of urls.entries()) {
      await tab.goto(url);
      const { headers } = await appSaw(tab);
      assert.deepEqual([tab.url(), headers['x-forwarded-email']], [url, user.email]);
      assert.equal(headers['x-wiki-user'] || undefined, index === 0 ? user.email : undefined);
    }
    assert.ok(apps[0].requests.every(({ headers }) => !headers.host.includes(OTHER_DOMAIN)));
    await tab.goto(url);
    assert.match(await tab.locator('main').textContent(), /Wiki/);

    await tab.goto(`http://${HOSTS[1]}:${port}/_auth/sign_out`);
    await follow(tab, 'Sign out');
    const cookie = (await browser.cookies(urls[0])).map(({ name, value }) => `${name}=${value}`).join('; ');
    assert.match(cookie, /doorward=/);
    assert.equal((await request(url, { headers: { host: `${HOSTS[0]}:${port}`, cookie } })).status, 401);
  });
}

test('on a terminal, init asks again and the log is for people', async (t) => {
  const [cwd, app, port] = [tempDir(), await startApp(t), await freePort()];
  const url = `http://${LOOPBACK}:${port}`;
  const init = await onTerminal(
    t,
    'doorward init',
    [
      [/people will open/, 'ftp://no'],
      [/people will open/, `${LOOPBACK}:${port}`],
      [/your app/, `${LOOPBACK}:${app.port}`],
      [/How people sign in/, 'pasword'],
      [/expected one of/, ''],
    ],
    { cwd },
  );
  assert.equal(init.status, 0, init.screen);

  const password = 'plum-cobalt-harbour-71';
  const curl = `curl -s -o /dev/null -b jar -c jar --retry 30 --retry-connrefused --retry-delay 1`;
  const session = (variables) => `${variables} "$BINARY" run & ${curl} ${url}/_auth/healthz;
    ${curl} -d 'username=ada@example.com&password=${password}' ${url}/_auth/password;
    ${curl} ${url}/docs; kill $!; wait`;
  const add = `echo ${password} | doorward users add ada@example.com >/dev/null`;
  const coloured = await onTerminal(t, `${add}; ${session('')}`, [], { cwd });
  assert.ok(coloured.screen.includes('\x1b[32m200'), coloured.screen);
  const { screen } = await onTerminal(t, session('NO_COLOR=1'), [], { cwd });
  assert.match(screen, /^\d\d:\d\d:\d\d 200 +GET 127\.0\.0\.1\S*\/docs ada@example\.com \d+ms\r$/m);
  assert.ok(!screen.includes('\x1b') && !/local:[0-9a-f]{8}/.test(screen), screen);
});

/** One request to the gateway under this name. The options go to `https.get`. */
async function probe(port, host, options) {
  const target = { host: LOOPBACK, port, servername: host, headers: { host }, path: '/_auth/healthz' };
  const [answer] = await once(https.get({ ...target, agent: false, ...options }), 'response');
  const serial = answer.socket.getPeerCertificate().serialNumber;
  await once(answer.resume(), 'end');
  return { status: answer.statusCode, serial };
}
