// What a visitor meets, with Chromium, oidc-provider and Express.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import {
  TEST_DOMAIN,
  appSaw,
  follow,
  heading,
  openTab,
  signIn,
  startBrowser,
} from './support/browser.js';
import { request } from './support/client.js';
import { serve } from './support/net.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { startSite } from './support/site.js';
import { until } from './support/wait.js';

async function arrange(t, options) {
  const [provider, browser] = await Promise.all([startOidcProvider(t), startBrowser(t)]);
  const user = await provider.addUser({ groups: ['staff', 'sales'] });
  return { provider, browser, user, ...(await startSite(t, provider, options)) };
}

async function arrangeSignedIn(t, options) {
  const scene = await arrange(t, options);
  const page = await openTab(scene.browser, `${scene.url}/`);
  assert.equal((await signIn(page, scene.user)).status(), 200);
  return { ...scene, page };
}

test('a visitor signs in and reaches the exact URL, with identity headers', async (t) => {
  const { browser, provider, user, url, app, gateway } = await arrange(t, {
    roles: { seller: { groups: 'sales' } },
  });
  await browser.setExtraHTTPHeaders({
    'X-Forwarded-Email': 'boss@example.com',
    'Remote-User': 'boss',
  });
  await browser.addCookies([{ name: 'theme', value: 'dark', url }]);
  const target = '/reports/Q1%20caf%C3%A9?b=2&a=1&a=x+y&next=%2Fhome%3Fz%3D%26&empty=';

  const page = await openTab(browser, url + target);
  assert.equal(new URL(page.url()).origin, provider.issuer);
  assert.deepEqual(app.requests, []);
  await signIn(page, user);

  assert.equal(page.url(), url + target);
  const { url: received, headers } = await appSaw(page);
  assert.equal(received, target);
  assert.equal(headers['x-forwarded-user'], `sso:${user.subject}`);
  assert.equal(headers['x-forwarded-email'], user.email);
  assert.equal(headers['x-forwarded-preferred-username'], user.username);
  assert.equal(headers['x-forwarded-groups'], 'staff,sales');
  assert.equal(headers['x-forwarded-roles'], 'seller');
  assert.equal(headers['remote-user'], undefined);
  assert.equal(headers.cookie, 'theme=dark');
  assert.equal(await page.evaluate('document.cookie'), 'theme=dark');

  await gateway.logged({
    request_id: headers['x-request-id'],
    user: `sso:${user.subject}`,
    decision: 'allow',
  });
  const { code } = provider.calls.find((call) => call.params.code).params;
  assert.ok(!JSON.stringify(gateway.log()).includes(code), 'the log holds the authorization code');
});

test('a rule denies one account, and admits another', async (t) => {
  const { page, provider, user, url, app, gateway } = await arrangeSignedIn(t);

  assert.equal((await page.goto(`${url}/admin`)).status(), 403);
  assert.deepEqual(await page.locator('dd').allTextContents(), [user.email, 'admin-area']);
  assert.ok(app.requests.every(({ handler }) => handler !== 'admin'));
  await gateway.logged({ path: '/admin', status: 403, rule: 'admin-area', decision: 'deny' });

  const admin = await provider.addUser({ groups: ['admins'] });
  await follow(page, 'Use another account');
  await follow(page, /^Continue with/);
  await signIn(page, admin);
  const seen = await appSaw(page);
  assert.deepEqual([seen.handler, seen.headers['x-forwarded-email']], ['admin', admin.email]);
});

test('/ADMIN is refused, since Express takes it for /admin', async (t) => {
  const { page, url, app } = await arrangeSignedIn(t);

  for (const path of ['/ADMIN', '/Admin/', '/%61dmin', '/admin;a', '//admin']) {
    assert.equal((await page.goto(url + path)).status(), 403, path);
  }
  assert.ok(app.requests.every(({ handler }) => handler !== 'admin'));
  assert.equal((await request(`${app.url}/ADMIN`)).json().handler, 'admin');
});

test('signing out ends the session, also for a copy of the cookie', async (t) => {
  const { browser, page, url } = await arrangeSignedIn(t);
  const cookie = (await browser.cookies(url))
    .map(({ name, value }) => `${name}=${value}`)
    .join('; ');
  assert.equal((await request(url, { headers: { cookie } })).status, 200);

  await page.goto(`${url}/admin`);
  await follow(page, 'Sign out');
  await follow(page, 'Logout');

  assert.equal(await heading(page), 'You’re signed out');
  assert.ok((await browser.cookies(url)).every(({ name }) => name !== 'doorward'));
  assert.equal((await request(url, { headers: { cookie } })).status, 401);
});

for (const order of [
  [0, 1],
  [1, 0],
  [4, 9, 0, 7, 2, 5, 8, 1, 6, 3],
]) {
  test(`${order.length} tabs finish signing in, in the order ${order.join(' ')}`, async (t) => {
    const { browser, user, url } = await arrange(t);
    const tabs = await Promise.all(order.map((_, n) => openTab(browser, `${url}/tab?n=${n}`)));

    for (const n of order) {
      await signIn(tabs[n], user);
      assert.equal(tabs[n].url(), `${url}/tab?n=${n}`);
      assert.equal((await appSaw(tabs[n])).headers['x-forwarded-email'], user.email);
    }
  });
}

test('abandoned logins do not pile up cookies', async (t) => {
  const { browser, user, url } = await arrange(t);
  const page = await browser.newPage();
  for (let n = 0; n < 20; n++) await page.goto(`${url}/abandoned?n=${n}`);

  assert.equal((await browser.cookies(url)).length, 1);
  assert.equal((await signIn(page, user)).url(), `${url}/abandoned?n=19`);
});

test('a form on another origin cannot post in the visitor’s name', async (t) => {
  const { page, url, app, user } = await arrangeSignedIn(t);
  const form = `<form method="post" action="${url}/transfer"><button name="sum" value="5">Send</button></form>`;
  const other = await serve(t, (_, response) =>
    response.setHeader('content-type', 'text/html').end(form),
  );

  // Another port is the same site, so the browser sends the cookie and Doorward must refuse.
  await page.goto(other.url);
  const refused = await follow(page, 'Send');
  assert.match(await refused.request().headerValue('cookie'), /doorward=/);
  assert.equal(refused.status(), 403);
  assert.equal(await heading(page), 'Request blocked');

  // From another site, SameSite holds the cookie back, and the post is lost in a sign-in.
  await page.goto(`http://elsewhere.${TEST_DOMAIN}:${other.port}`);
  await follow(page, 'Send');
  assert.deepEqual(
    app.requests.filter(({ method }) => method === 'POST'),
    [],
  );

  await page.goto(url);
  await page.setContent(form);
  await follow(page, 'Send');
  const { body, headers } = await appSaw(page);
  assert.deepEqual([body, headers['x-forwarded-email']], [{ sum: '5' }, user.email]);
});

test('a cross-site form post is refused when same_site: none lets the cookie along', async (t) => {
  // Chromium takes a secure cookie from plain HTTP on loopback.
  const { page, url, app } = await arrangeSignedIn(t, {
    session: { cookie: { same_site: 'none', secure: true } },
  });
  const form = `<form method="post" action="${url}/transfer"><button>Send</button></form>`;
  const other = await serve(t, (_, response) =>
    response.setHeader('content-type', 'text/html').end(form),
  );

  await page.goto(`http://elsewhere.${TEST_DOMAIN}:${other.port}`);
  const refused = await follow(page, 'Send');

  const headers = await refused.request().allHeaders();
  assert.equal(headers['sec-fetch-site'], 'cross-site');
  assert.match(headers.cookie, /doorward=/);
  assert.equal(refused.status(), 403);
  assert.deepEqual(
    app.requests.filter(({ method }) => method === 'POST'),
    [],
  );
});

test('same_site: strict works with a provider on another site', async (t) => {
  const { browser, user, url, provider } = await arrange(t, {
    session: { cookie: { same_site: 'strict' } },
  });
  const page = await openTab(browser, `${url}/inbox?unread=1`);
  const callback = page.waitForRequest(/\/_auth\/callback\//);
  await signIn(page, user);

  assert.equal((await appSaw(page)).headers['x-forwarded-email'], user.email);
  assert.equal(page.url(), `${url}/inbox?unread=1`);
  assert.equal(await (await callback).headerValue('sec-fetch-site'), 'cross-site');
  assert.equal(
    (await browser.cookies(url)).find(({ name }) => name === 'doorward').sameSite,
    'Strict',
  );
  assert.equal(provider.calls.filter((call) => call.params.code).length, 1);
});

test('a reloaded callback offers to try again, and does not spend the code twice', async (t) => {
  const { browser, user, url, provider } = await arrange(t);
  const page = await openTab(browser, `${url}/inbox?unread=1`);
  const callback = page.waitForRequest(/\/_auth\/callback\//);
  await signIn(page, user);

  await page.goto((await callback).url());
  assert.match(await page.getByRole('alert').textContent(), /already used.*try again/);
  assert.equal(provider.calls.filter((call) => call.params.code).length, 1);

  await follow(page, /^Continue with/);
  assert.equal(page.url(), `${url}/inbox?unread=1`);
  assert.equal((await appSaw(page)).headers['x-forwarded-email'], user.email);
});

test('Doorward’s pages keep within their content security policy', async (t) => {
  const { browser, user, url, app } = await arrange(t);
  const page = await browser.newPage();
  const violations = [];
  page.on('console', (message) => {
    if (/Content.Security.Policy/i.test(message.text())) violations.push(message.text());
  });
  const shows = async (response, title) => {
    assert.equal(await heading(page), title);
    assert.match(response.headers()['content-security-policy'], /default-src 'none'/);
    assert.equal(await page.evaluate('document.styleSheets.length'), 1, `${title} has its style`);
  };

  await shows(await page.goto(`${url}/_auth/sign_in`), 'Sign in');
  await follow(page, /^Continue with/);
  await signIn(page, user);
  await shows(await page.goto(`${url}/admin`), 'You don’t have access');
  app.stop();
  await shows(await page.goto(url), 'The app isn’t answering');
  await shows(await page.goto(`${url}/_auth/signed_out`), 'Sign out?');
  await follow(page, 'Sign out');
  await shows(await follow(page, 'Logout'), 'You’re signed out');
  assert.deepEqual(violations, []);

  // A violation would have been noticed.
  await page.evaluate('document.body.setAttribute("style", "color: red")');
  await until('the browser to report an inline style', () => violations.length > 0);
});

test('with cookie.domain, one login serves sibling hosts', async (t) => {
  const { browser, user, url, provider, gateway } = await arrange(t, {
    host: `login.${TEST_DOMAIN}`,
    session: { cookie: { domain: TEST_DOMAIN } },
    routes: [
      {
        path: '/**',
        hosts: [`wiki.${TEST_DOMAIN}`, `shop.${TEST_DOMAIN}`],
        allow: 'authenticated',
      },
    ],
  });
  const [wiki, shop] = ['wiki', 'shop'].map((name) => `${name}.${TEST_DOMAIN}:${gateway.port}`);

  const page = await openTab(browser, `http://${wiki}/page?id=7`);
  await signIn(page, user);
  assert.equal(page.url(), `http://${wiki}/page?id=7`);

  const direct = await page.goto(`http://${shop}/cart`);
  assert.equal(direct.request().redirectedFrom(), null);
  const { headers } = await appSaw(page);
  assert.deepEqual([headers.host, headers['x-forwarded-email']], [shop, user.email]);

  await page.setContent(
    '<form method="post" action="/_auth/sign_out"><button>Sign out</button></form>',
  );
  await follow(page, 'Sign out');
  await follow(page, 'Logout');
  assert.equal(page.url(), `${url}/_auth/signed_out`);
  await page.goto(`http://${wiki}/page?id=7`);
  assert.equal(new URL(page.url()).origin, provider.issuer);
});

test('a page load through a service worker leads to the sign-in', async (t) => {
  const worker = await serve(t, (request, response) => {
    response.setHeader('content-type', 'text/javascript');
    response.end(`addEventListener('fetch', (event) => {
      event.respondWith(fetch(new Request(event.request, { cache: 'no-store' })));
    });`);
  });
  const routes = [
    { path: '/worker.js', upstream: worker.url, allow: 'anyone' },
    { path: '/**', allow: 'authenticated' },
  ];
  const { browser, page, url, provider } = await arrangeSignedIn(t, { routes });
  await page.evaluate(`navigator.serviceWorker.register('/worker.js')
    .then(() => navigator.serviceWorker.ready).then(() => true)`);
  assert.ok((await page.goto(`${url}/inbox`)).fromServiceWorker());

  await browser.clearCookies();
  await page.goto(`${url}/inbox`);
  assert.equal(new URL(page.url()).origin, provider.issuer);
});
