// Email links, passwords and the second factor, with Chromium, aiosmtpd, zbar, pyotp and htpasswd.

import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { test } from 'node:test';

import { startApp } from './support/app.js';
import { scanQrCode } from './support/authenticator.js';
import {
  TEST_DOMAIN,
  appSaw,
  follow,
  heading,
  signIn,
  startBrowser,
  submit,
} from './support/browser.js';
import { Client, request } from './support/client.js';
import { runToEnd } from './support/fleet.js';
import { startGateway } from './support/gateway.js';
import { LOOPBACK, freePort, serve } from './support/net.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { issueCertificate } from './support/private-ca.js';
import { setting, tempDir } from './support/process.js';
import { startSmtp } from './support/smtp.js';

const EMAIL = 'ana@example.com';
const PASSWORD = 'marble otter café 19';
const NEW_PASSWORD = 'quiet lantern orbit 73';
/** Its password has to be percent-encoded in a URL. */
const MAIL_LOGIN = { user: 'login@example.com', password: 'p@ss/w0rd#zebra' };
const DAY = 86_400;

const LINKS = { providers: [{ id: 'mail', type: 'email_link', allow: ['example.com'] }] };

const passwords = () => ({
  providers: [{ id: 'local', type: 'password' }],
  accounts: { database: `sqlite:${join(tempDir(), 'accounts.db')}`, registration: 'open' },
});

/** The app behind a gateway with these top-level keys, and as a client of `provider`, if given. */
async function startLocalSite(t, { providers, cookie, mail, provider, ...config }) {
  const [app, port] = await Promise.all([startApp(t), freePort()]);
  const url = `http://${LOOPBACK}:${port}`;
  const outside = provider ? [{ ...(await provider.addClient({ url })), name: 'Corp' }] : [];
  const yaml = Object.entries({
    public_url: url,
    upstream: app.url,
    session: { secrets: ['${SESSION_SECRET}'], cookie },
    providers: [...providers, ...outside],
    mail: { from: 'Café Login <login@example.com>', ...mail },
    routes: [
      { path: '/favicon.ico', allow: 'anyone' },
      { path: '/vault', allow: { mfa: true } },
      { path: '/**', allow: 'authenticated' },
    ],
    ...config,
  })
    .map(([key, value]) => `${key}: ${JSON.stringify(value)}\n`)
    .join('');
  return { url, gateway: await startGateway(t, yaml, { port }) };
}

/** `visit` opens a path in a browser with no cookies. Every page must keep within its CSP. */
async function arrange(t, config) {
  const [smtp, first] = await Promise.all([startSmtp(t), startBrowser(t)]);
  const site = await startLocalSite(t, { mail: { url: `smtp://${smtp.address}` }, ...config });
  const violations = [];
  t.after(() => assert.deepEqual(violations, []));

  async function visit(path, options) {
    const page = await first.browser().newPage(options);
    page.on('console', (message) => {
      if (/Content.Security.Policy/i.test(message.text())) violations.push(message.text());
    });
    await page.goto(new URL(path, site.url).href);
    return page;
  }

  /** Leaves a browser signed in to a new account. */
  async function register() {
    const page = await visit('/_auth/register');
    await submit(page, 'Email me a code', { 'Email address': EMAIL });
    const { code } = await smtp.nextMail();
    await submit(page, 'Create account', { Code: code, Password: PASSWORD });
    return page;
  }

  return { ...site, smtp, visit, register };
}

const enterPassword = (page, password = PASSWORD, login = EMAIL) =>
  submit(page, 'Sign in', { 'Email or username': login, Password: password });

const alertOn = (page) => page.getByRole('alert').textContent();

const userOn = async (page) => (await appSaw(page)).headers['x-forwarded-user'];

const sessionCookie = async (page) =>
  (await page.context().cookies()).find(({ name }) => name === 'doorward');

function assertNotLogged(gateway, ...secrets) {
  const log = JSON.stringify(gateway.log());
  for (const secret of secrets) assert.ok(!log.includes(secret), `the log holds ${secret}`);
}

test('an email link outlasts a scanner, and works once, in the browser that asked', async (t) => {
  const cookie = { same_site: 'strict' };
  const { url, gateway, smtp, visit } = await arrange(t, { ...LINKS, cookie });
  const page = await visit('/reports?q=a%20b');
  await submit(page, 'Email me a link', { 'Email address': EMAIL });
  const { link, code, parts } = await smtp.nextMail();

  for (const method of ['HEAD', 'GET']) await request(link, { method });
  const other = await visit(link);
  assert.equal(await heading(other), 'Use the browser that asked');
  assert.equal(await sessionCookie(other), undefined);

  // The click comes from another site, so it carries no strict cookie.
  const webmail = await serve(t, (_, response) =>
    response.setHeader('content-type', 'text/html').end(parts['text/html']),
  );
  await page.goto(`http://webmail.${TEST_DOMAIN}:${webmail.port}`);
  assert.ok((await page.locator('body').innerText()).includes(code));
  assert.equal((await follow(page, 'Sign in')).url(), link);
  assert.equal(await heading(page), 'Confirm your sign-in');
  await page.reload();
  await follow(page, 'Sign in');
  assert.equal(await userOn(page), `mail:${EMAIL}`);
  assert.equal(page.url(), `${url}/reports?q=a%20b`);

  await page.context().clearCookies({ name: 'doorward' });
  await page.goto(link);
  assert.match(await alertOn(page), /used/);
  await gateway.logged({ event: 'signed_in', user: `mail:${EMAIL}` });
  assertNotLogged(gateway, new URL(link).searchParams.get('t'));
});

test('the code signs in instead of the link, and uses the link up', async (t) => {
  const { url, smtp, visit } = await arrange(t, LINKS);
  const page = await visit('/inbox');
  await submit(page, 'Email me a link', { 'Email address': EMAIL });
  const { link, code } = await smtp.nextMail();

  await page.reload();
  assert.equal(await heading(page), 'Check your email');
  await submit(page, 'Sign in', { Code: code.replace(/^./, (digit) => 9 - digit) });
  assert.match(await alertOn(page), /not right/);
  await submit(page, 'Sign in', { Code: `${code.slice(0, 4)} ${code.slice(4)}` });
  assert.equal(await userOn(page), `mail:${EMAIL}`);
  assert.equal(page.url(), `${url}/inbox`);

  await page.context().clearCookies({ name: 'doorward' });
  await page.goto(link);
  assert.match(await alertOn(page), /used/);
  assert.equal(smtp.mails().length, 1);
});

test('a visitor registers, signs in, enrols an authenticator and resets the password', async (t) => {
  const { url, gateway, smtp, visit } = await arrange(t, passwords());

  const first = await visit('/welcome');
  await follow(first, 'Create an account');
  await submit(first, 'Email me a code', { 'Email address': EMAIL });
  const { code } = await smtp.nextMail();
  await submit(first, 'Create account', { Code: code, Password: 'password123' });
  assert.match(await alertOn(first), /too common/);
  await submit(first, 'Create account', { Password: PASSWORD });
  assert.equal(first.url(), `${url}/welcome`);
  const user = await userOn(first);
  assert.match(user, /^local:\w+$/);

  // The QR code has to be readable on a dark page too.
  const page = await visit('/vault', { colorScheme: 'dark', deviceScaleFactor: 2 });
  await enterPassword(page, NEW_PASSWORD);
  assert.match(await alertOn(page), /do not match/);
  await enterPassword(page);
  const authenticator = await scanQrCode(page);
  assert.ok(decodeURIComponent(authenticator.uri.pathname).endsWith(`:${EMAIL}`));
  const enrolmentCode = await authenticator.code();
  await submit(page, 'Turn on', { Code: enrolmentCode });
  const recovery = await page.getByRole('listitem').allTextContents();
  assert.equal(new Set(recovery).size, 10);
  await follow(page, 'Continue');
  assert.deepEqual([page.url(), await userOn(page)], [`${url}/vault`, user]);
  assert.match((await smtp.nextMail()).parts['text/plain'], /An authenticator app was added/);

  async function signInAgain(refused, accepted, password) {
    await first.context().clearCookies();
    await first.goto(`${url}/vault`);
    await enterPassword(first, password);
    await submit(first, 'Verify', { Code: refused });
    assert.match(await alertOn(first), /already used/);
    assert.equal(await sessionCookie(first), undefined);
    await submit(first, 'Verify', { Code: accepted });
    assert.deepEqual([first.url(), await userOn(first)], [`${url}/vault`, user]);
  }
  // The next step's code is accepted already, so there is no need to wait for it.
  const nextCode = await authenticator.code(30);
  await signInAgain(enrolmentCode, nextCode);
  await signInAgain(nextCode, recovery[0]);

  const forgetful = await visit('/vault');
  await follow(forgetful, 'Forgot password?');
  await submit(forgetful, 'Email me a code', { 'Email address': EMAIL });
  const { link } = await smtp.nextMail();
  assert.equal((await request(link)).status, 200);
  await forgetful.goto(link);
  await submit(forgetful, 'Set password', { 'New password': NEW_PASSWORD });
  assert.equal(await heading(forgetful), 'Two-step verification');
  assert.equal(await sessionCookie(forgetful), undefined);
  await submit(forgetful, 'Verify', { Code: recovery[1] });
  assert.deepEqual([forgetful.url(), await userOn(forgetful)], [`${url}/vault`, user]);

  await page.reload();
  await enterPassword(page);
  assert.match(await alertOn(page), /do not match/);
  await signInAgain(recovery[0], recovery[2], NEW_PASSWORD);

  for (const event of ['registered', 'totp_enrolled', 'recovery_code_used', 'password_reset']) {
    await gateway.logged({ event, user });
  }
  const key = authenticator.uri.searchParams.get('secret');
  assertNotLogged(gateway, PASSWORD, NEW_PASSWORD, key, ...recovery);
});

test('“Remember me” decides whether the cookie outlasts the browser', async (t) => {
  const { url, visit, register } = await arrange(t, passwords());
  const forgotten = await register();
  assert.equal((await sessionCookie(forgotten)).expires, -1);
  await forgotten.context().clearCookies();
  await forgotten.reload();
  await enterPassword(forgotten);
  assert.equal((await sessionCookie(forgotten)).expires, -1);

  const page = await visit('/');
  await page.getByLabel('Remember me').check();
  await enterPassword(page);
  const daysLeft = async () => ((await sessionCookie(page)).expires - Date.now() / 1000) / DAY;
  assert.ok((await daysLeft()) > 6.9);

  await page.goto(`${url}/_auth/account`);
  await follow(page, 'Change password');
  await submit(page, 'Change password', {
    'Current password': PASSWORD,
    'New password': NEW_PASSWORD,
  });
  assert.equal(page.url(), `${url}/_auth/account`);
  assert.ok((await daysLeft()) > 6.9);
  await forgotten.reload();
  assert.equal(await heading(forgotten), 'Sign in');
});

for (const same_site of ['lax', 'strict']) {
  test(`a linked identity signs in as the account, with same_site: ${same_site}`, async (t) => {
    const provider = await startOidcProvider(t);
    const outside = await provider.addUser({ groups: ['admins'] });
    const config = { ...passwords(), provider, cookie: { same_site } };
    const { url, visit, register } = await arrange(t, config);
    async function throughProvider() {
      const page = await visit('/inbox');
      await follow(page, 'Continue with Corp');
      await signIn(page, outside);
      const { headers } = await appSaw(page);
      assert.equal(page.url(), `${url}/inbox`);
      return ['user', 'email', 'groups'].map((name) => headers[`x-forwarded-${name}`]);
    }

    const page = await register();
    const user = await userOn(page);
    await page.goto(`${url}/_auth/account`);
    await follow(page, 'Link Corp');
    await signIn(page, outside);
    assert.equal(await page.locator('dd').textContent(), outside.email);
    await follow(page, 'Link');
    assert.deepEqual(await throughProvider(), [user, EMAIL, undefined]);

    await follow(page, 'Unlink Corp');
    assert.deepEqual(await throughProvider(), [`sso:${outside.subject}`, outside.email, 'admins']);
  });
}

test('users of `htpasswd -B` are imported, and sign in with their passwords', async (t) => {
  const { url, gateway } = await startLocalSite(t, {
    ...passwords(),
    mail: { url: `smtp://${(await startSmtp(t)).address}` },
  });
  const file = join(tempDir(), 'htpasswd');
  const htpasswd = async (...args) => assert.equal((await runToEnd('htpasswd', args)).code, 0);
  const importFile = () =>
    runToEnd(setting('DOORWARD_BIN'), ['users', 'import', file, '-c', gateway.file], {
      env: { SESSION_SECRET: randomUUID() },
    });
  await htpasswd('-cbB', file, 'Bo', 'short');
  await htpasswd('-bB', '-C', '8', file, EMAIL, PASSWORD);
  await htpasswd('-bm', file, 'legacy', PASSWORD);

  const refused = await importFile();
  assert.equal(refused.code, 1);
  assert.match(refused.stderr, /row 3: only bcrypt/);
  await htpasswd('-D', file, 'legacy');
  assert.deepEqual(await importFile(), { code: 0, stdout: '2 users imported\n', stderr: '' });

  const attempt = (username, password) =>
    new Client().navigate(`${url}/_auth/password`, { form: { username, password } });
  assert.equal((await attempt('bo', PASSWORD)).status, 400);
  // The first sign-in replaces the hash, and the second meets the new one.
  for (let n = 0; n < 2; n++) {
    const [bo, ana] = [await attempt('Bo', 'short'), await attempt(EMAIL, PASSWORD)];
    assert.equal(bo.json().headers['x-forwarded-preferred-username'], 'bo');
    assert.equal(ana.json().headers['x-forwarded-email'], EMAIL);
  }
});

/** Asks for a link from a gateway whose mail server is in this `mode` and requires a login. */
async function askThrough(t, mode, { password = MAIL_LOGIN.password, trusted = true } = {}) {
  const { ca, cert, key } = await issueCertificate(tempDir());
  const smtp = await startSmtp(t, { mode, cert, key, ...MAIL_LOGIN });
  const server = `${[MAIL_LOGIN.user, password].map(encodeURIComponent).join(':')}@${smtp.address}`;
  const { url, gateway } = await startLocalSite(t, {
    ...LINKS,
    log: { level: 'debug' },
    mail: {
      url: mode === 'tls' ? `smtps://${server}` : `smtp://${server}?tls=required`,
      ...(trusted && { ca }),
    },
  });
  const page = await new Client().navigate(`${url}/_auth/email_link`, { form: { email: EMAIL } });
  assert.match(page.text, /Check your email/);
  return { url, gateway, smtp, password };
}

for (const mode of ['tls', 'starttls']) {
  test(`a well-formed mail goes out over ${mode}, with a private CA and a login`, async (t) => {
    const { url, gateway, smtp } = await askThrough(t, mode);
    const mail = await smtp.nextMail();

    assert.deepEqual([mail.encrypted, mail.authenticated], [true, true]);
    assert.deepEqual([mail.sender, mail.recipients], ['login@example.com', [EMAIL]]);
    assert.deepEqual(mail.defects, []);
    assert.equal(mail.type, 'multipart/alternative');
    assert.deepEqual(Object.keys(mail.parts), ['text/plain', 'text/html']);
    assert.equal(mail.headers.from, 'Café Login <login@example.com>');
    assert.match(mail.headers.subject, /^Sign in to /);
    for (const name of ['date', 'message-id', 'mime-version', 'auto-submitted']) {
      assert.ok(mail.headers[name], `the mail has no ${name}`);
    }
    assert.ok(mail.link.startsWith(`${url}/_auth/verify?t=`));
    assert.ok(mail.parts['text/html'].includes(mail.code));
    await gateway.logged({ event: 'mail_sent', to: EMAIL });
  });
}

for (const [what, mode, options, cause, logins] of [
  ['a wrong password', 'starttls', { password: 'n0t/the#zebra' }, /535/, 1],
  ['an untrusted certificate over tls', 'tls', { trusted: false }, /certificate/, 0],
  ['an untrusted certificate over starttls', 'starttls', { trusted: false }, /certificate/, 0],
  ['a server without STARTTLS', 'plain', {}, /STARTTLS/, 0],
]) {
  test(`${what} delivers nothing, and is logged without the password`, async (t) => {
    const { gateway, smtp, password } = await askThrough(t, mode, options);

    await gateway.logged({ message: /mail/, level: /warn|error/, cause });
    // A gentle stop would wait for the retries.
    await gateway.stop('SIGKILL');
    assert.deepEqual([smtp.mails(), smtp.logins()], [[], logins]);
    const plainAuth = btoa(`\0${MAIL_LOGIN.user}\0${password}`);
    assertNotLogged(gateway, 'zebra', btoa(password), plainAuth);
  });
}
