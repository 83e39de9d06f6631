// The last release and today's binary on the same config and data: one after the other, side by
// side, and going back. `tests/upgrade/run` runs this, and docs/upgrading.md says what it shows.

import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { cp, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';

import { Authenticator } from './soak/authenticator.js';
import { startApp } from './support/app.js';
import { Client, request } from './support/client.js';
import { runToEnd } from './support/fleet.js';
import { startGateway } from './support/gateway.js';
import { LOOPBACK, freePort } from './support/net.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { startPostgres } from './support/postgres.js';
import { setting, tempDir } from './support/process.js';
import { startRedis } from './support/redis.js';
import { makeToken } from './support/tokens.js';
import { sleep } from './support/wait.js';

const OLD = setting('DOORWARD_OLD_BIN');
const NEW = setting('DOORWARD_BIN');

const PASSWORD = 'marble otter café 19';
const PYOTP =
  'import pyotp, sys, time; print(pyotp.TOTP(sys.argv[1]).at(time.time() + int(sys.argv[2])))';
/** Every session is due for a refresh this long after its last one. */
const REFRESH_INTERVAL = 2000;
/** How long an ending may take to reach every replica. */
const SPREAD = 2000;
const ADDED_TABLES = ['people', 'register', 'changes', 'directory_accounts', 'link_issuers', 'first_issuers'];
const NEWER_SCHEMA = /the accounts tables are at version 3, from a newer Doorward/;

test('upgrading', async (t) => {
  const [provider, postgres, redis] = await Promise.all(
    [startOidcProvider, startPostgres, startRedis].map((start) => start(t)),
  );
  /** Each gives a place for one site's data. Sites share Redis, but no secret and no user. */
  const places = {
    cookie: () => ({ url: 'cookie' }),
    SQLite: sqliteDatabase,
    PostgreSQL: () => postgresDatabase(postgres),
    Redis: () => redis,
  };
  const run = (name, scenario, store, accounts) =>
    t.test(`${name}: sessions in ${store}, accounts in ${accounts ?? 'no database'}`, async (t) => {
      const data = { store: await places[store](), accounts: await places[accounts]?.() };
      await scenario(await arrangeSite(t, provider, data), t);
    });

  for (const store of Object.keys(places)) {
    await run('side by side', sideBySide, store);
    await run('going back', goingBack, store);
    for (const accounts of ['SQLite', 'PostgreSQL']) {
      await run('stop and start', stopAndStart, store, accounts);
      await run('a migration under a running process', migration, store, accounts);
      await run('going back to a backup', goingBackToBackup, store, accounts);
      if (store !== 'cookie') await run('tokens, hosts, links and passkeys', credentials, store, accounts);
    }
  }
});

async function stopAndStart(site) {
  const old = await site.start(OLD);
  const ana = await site.addAccount(OLD, 'ana@example.com');
  const bo = await site.addAccount(OLD, 'bo@example.com');
  const disabled = await site.addAccount(OLD, 'cy@example.com');

  // Turning on the second factor ends the account's other sessions.
  const endedByAccount = await site.signInWithPassword(old, ana);
  const enrolled = await site.signInWithPassword(old, ana);
  const { totp, recoveryCodes } = await enrolled.enrol(old);
  const [spent, unspent] = recoveryCodes;
  const recovered = await site.signInWithPassword(old, ana, spent);
  const password = await site.signInWithPassword(old, bo);
  const passwordOut = await (await site.signInWithPassword(old, bo)).signOut(old);
  await site.users(OLD, 'disable', disabled.email);
  const oidc = await site.signInWithOidc(old);
  const oidcOut = await (await site.signInWithOidc(old)).signOut(old);
  for (const ended of [endedByAccount, passwordOut, oidcOut]) await ended.assertRefused(old);
  const underWay = site.browser();
  await underWay.enterPassword(old, ana);
  await old.stop();

  const current = await site.start(NEW);
  for (const browser of [oidc, password, enrolled, recovered]) await browser.assertServed(current);
  assert.equal(await recovered.status(current, '/vault'), 200);
  assert.equal(await password.status(current, '/vault'), 403);
  await oidc.assertRefreshedBy(current);
  await oidc.assertRefreshedBy(current);

  await endedByAccount.assertRefused(current);
  // With cookie sessions, it is the revoked refresh token that keeps this one out.
  await oidcOut.assertRefused(current);
  // Any restart forgets the sign-outs of cookie sessions, so a copy of the cookie works again.
  if (site.hasStore) await passwordOut.assertRefused(current);
  else await passwordOut.assertServed(current);

  await site.signInWithPassword(current, bo);
  await site.assertPasswordRefused(current, { ...bo, password: 'not the password' }, 400);
  await site.assertPasswordRefused(current, disabled, 403);
  // The next step's code is accepted already, so there is no need to wait for it.
  await site.signInWithPassword(current, ana, await totp(30));
  await underWay.assertCodeRefused(current, spent);
  await underWay.enterCode(current, unspent);
  await underWay.assertServed(current);
}

async function sideBySide(site) {
  const [old, current] = [await site.start(OLD), await site.start(NEW)];

  for (const [one, other] of [
    [old, current],
    [current, old],
  ]) {
    const browser = await site.signInWithOidc(one);
    await browser.assertServed(other);
    // Refresh tokens work once, so each refresh shows that the one before it was saved and read.
    await browser.assertRefreshedBy(other);
    await browser.assertServed(one);
    await browser.assertRefreshedBy(one);
    await browser.assertServed(other);

    const bystander = await site.signInWithOidc(one, { callbackAt: other });
    const copy = await browser.signOut(other);
    await copy.assertRefused(other);
    await sleep(SPREAD);
    const refreshes = site.refreshes().length;
    await copy.assertRefused(one);
    // A replica learns of the sign-out from the store. Without one, it learns from the provider,
    // when it tries the revoked refresh token.
    const attempts = site.refreshes().slice(refreshes);
    assert.deepEqual(statusesOf(attempts), site.hasStore ? [] : [400]);
    for (const replica of [one, other]) await bystander.assertServed(replica);
  }
}

async function goingBack(site) {
  const current = await site.start(NEW);
  const browser = await site.signInWithOidc(current);
  await browser.assertRefreshedBy(current);
  const signedOut = await (await site.signInWithOidc(current)).signOut(current);
  await current.stop();

  const old = await site.start(OLD);
  await browser.assertServed(old);
  await browser.assertRefreshedBy(old);
  await signedOut.assertRefused(old);
  await site.signInWithOidc(old);
}

/** The old process looks at the schema only when it starts, and the tables that it reads stay as they are. */
async function migration(site) {
  const old = await site.start(OLD);
  const ana = await site.addAccount(OLD, 'ana@example.com');
  const earlier = await site.signInWithPassword(old, ana);
  const current = await site.start(NEW);
  assert.match((await site.command(OLD, 'users', 'list')).stderr, NEWER_SCHEMA);
  await sleep(SPREAD);
  for (const replica of [old, current]) await earlier.assertServed(replica);
  assert.equal(await site.browser().status(old, '/_auth/readyz'), 200);

  for (const [one, other, email] of [
    [old, current, 'bo@example.com'],
    [current, old, 'cy@example.com'],
  ]) {
    const account = await site.addAccount(NEW, email);
    const browser = await site.signInWithPassword(one, account);
    await browser.assertServed(other);
    const { totp, recoveryCodes } = await browser.enrol(one);
    const bystander = await site.signInWithPassword(other, account, await totp(30));
    await site.signInWithPassword(one, account, recoveryCodes[0]);

    const halfWay = site.browser();
    await halfWay.enterPassword(one, account);
    await halfWay.assertCodeRefused(other, recoveryCodes[0]);
    await halfWay.enterCode(other, recoveryCodes[1]);
    await halfWay.assertServed(one);

    const copy = await browser.signOut(other);
    await copy.assertRefused(other);
    await sleep(SPREAD);
    // Only the process that took the sign-out of a cookie session knows of it.
    if (site.hasStore) await copy.assertRefused(one);
    else await copy.assertServed(one);
    for (const replica of [one, other]) await bystander.assertServed(replica);
  }

  await site.users(NEW, 'disable', ana.email);
  await sleep(SPREAD);
  for (const replica of [old, current]) {
    await earlier.assertRefused(replica);
    await site.assertPasswordRefused(replica, ana, 403);
  }
  assert.doesNotMatch(old.stderr(), /panicked/);
}

/** Passkeys need a host name, so this site is on localhost, and its second host is the loopback address. */
async function credentials({ app, provider, store, accounts }, t) {
  const port = await freePort();
  const [url, otherHost] = [`http://localhost:${port}`, `http://${LOOPBACK}:${port}`];
  const yaml = `
    public_url: ${url}
    upstream: ${app.url}
    session: { store: "${store.url}", secrets: ${randomBytes(32).toString('hex')} }
    providers: ${JSON.stringify([await provider.addClient({ url }), { id: 'local', type: 'password', passkeys: true }])}
    accounts: { database: "${accounts.url}" }
    tokens: { allow: authenticated }
    routes: [{ hosts: ["${LOOPBACK}"], path: /**, allow: authenticated }, { path: /**, allow: authenticated }]
    `;
  const old = await startGateway(t, yaml, { bin: OLD, port });
  const users = async (bin, ...args) => {
    const { code, stderr } = await runToEnd(bin, ['users', ...args, '-c', old.file], { env: {}, input: PASSWORD });
    assert.equal(code, 0, stderr);
  };
  const usePasskey = (client, page) => {
    const { action, form } = device.answer(page);
    return client.navigate(new URL(action, url), { form });
  };
  const [ana, bo, device] = [new Client(), new Client(), new Authenticator()];
  const [linked, outside] = [await provider.addUser({ groups: [] }), await provider.addUser({ groups: ['staff'] })];

  await users(OLD, 'add', 'ana@example.com', '--group', 'admins');
  await ana.navigate(`${url}/_auth/password`, { form: { username: 'ana@example.com', password: PASSWORD } });
  const toProvider = await ana.request(`${url}/_auth/account/links`, { form: { link: 'sso' } });
  const proposal = await ana.signIn(new URL(toProvider.headers.location, url), linked);
  await ana.navigate(`${url}/_auth/account/links`, { form: { confirm: proposal.text.match(/name="confirm" value="([^"]*)"/)[1] } });
  await usePasskey(ana, await ana.navigate(`${url}/_auth/account/passkeys`));
  await bo.signIn(`${url}/_auth/start?provider=sso`, outside);
  const held = [];
  for (const client of [ana, bo]) {
    const { headers } = (await client.navigate(otherHost, { headers: { 'sec-fetch-mode': 'navigate' } })).json();
    const token = await makeToken(client, url);
    held.push([() => client.request(otherHost), headers], [() => request(url, { headers: { 'x-doorward-token': token } }), headers]);
  }
  await old.stop();

  await startGateway(t, yaml, { bin: NEW, port });
  const who = (headers) => ['user', 'email', 'groups'].map((name) => headers[`x-forwarded-${name}`]);
  for (const [ask, before] of held) assert.deepEqual(who((await ask()).json().headers), who(before));
  const [byPasskey, byLink] = [new Client(), new Client()];
  for (const answer of [
    await usePasskey(byPasskey, await byPasskey.navigate(`${url}/_auth/sign_in`)),
    await usePasskey(byLink, await byLink.signIn(`${url}/_auth/start?provider=sso`, linked)),
  ]) {
    assert.deepEqual(who(answer.json().headers), who(held[0][1]));
  }

  for (const address of ['ana@example.com', outside.email]) await users(NEW, 'block', address);
  await sleep(SPREAD);
  for (const [ask] of held) assert.equal((await ask()).status, 401);
}

async function goingBackToBackup(site) {
  let old = await site.start(OLD);
  const ana = await site.addAccount(OLD, 'ana@example.com');
  const bo = await site.addAccount(OLD, 'bo@example.com');
  const before = await site.signInWithPassword(old, ana);
  const { recoveryCodes } = await before.enrol(old);
  await old.stop();
  const restore = await site.accounts.backUp();

  // Commands that only look leave the database to the old release.
  const checked = await site.command(NEW, 'check', '--online');
  assert.equal(checked.code, 0, checked.stdout + checked.stderr);
  assert.match(await site.users(NEW, 'list', '--all'), /ana@example.com/);
  assert.match(await site.users(OLD, 'list'), /ana@example.com/);

  const current = await site.start(NEW);
  const after = await site.signInWithPassword(current, ana, recoveryCodes[0]);
  const added = await site.addAccount(NEW, 'cy@example.com');
  const addedSession = await site.signInWithPassword(current, added);
  await site.users(NEW, 'disable', bo.email);
  await site.assertPasswordRefused(current, bo, 403);
  await current.stop();

  const refusal = await site.command(OLD, 'run');
  assert.equal(refusal.code, 1);
  assert.match(refusal.stdout + refusal.stderr, NEWER_SCHEMA);
  assert.match(await site.users(NEW, 'list'), /cy@example.com/, 'the refusal has changed nothing');

  await restore();
  old = await site.start(OLD);
  for (const browser of [before, after]) await browser.assertServed(old);
  // All that happened to accounts since the backup is undone, whether it gave access or took it.
  await addedSession.assertRefused(old);
  await site.assertPasswordRefused(old, added, 400);
  await site.signInWithPassword(old, bo);
  await site.signInWithPassword(old, ana, recoveryCodes[0]);
}

/** One config for both binaries. There is no load balancer: a test picks the replica. */
async function arrangeSite(t, provider, { store, accounts }) {
  const [app, port] = await Promise.all([startApp(t), freePort()]);
  const url = `http://${LOOPBACK}:${port}`;
  const sso = {
    ...(await provider.addClient({ url })),
    refresh_interval: `${REFRESH_INTERVAL / 1000}s`,
  };
  const yaml = Object.entries({
    public_url: url,
    upstream: app.url,
    session: { store: store.url, secrets: [randomBytes(32).toString('hex')] },
    providers: accounts ? [sso, { id: 'local', type: 'password' }] : [sso],
    ...(accounts && { accounts: { database: accounts.url } }),
    routes: [
      { path: '/public', allow: 'anyone' },
      { path: '/vault', allow: { mfa: true } },
      { path: '/**', allow: 'authenticated' },
    ],
  })
    .map(([key, value]) => `${key}: ${JSON.stringify(value)}\n`)
    .join('');
  const file = join(tempDir(), 'doorward.yaml');
  await writeFile(file, `listen: ${LOOPBACK}:${port}\n${yaml}`);
  const credentials = `Basic ${btoa(`${sso.client_id}:${sso.client_secret}`)}`;

  const site = {
    url,
    provider,
    app,
    store,
    accounts,
    hasStore: store.url !== 'cookie',
    start: (bin) => startGateway(t, yaml, { bin }),
    browser: () => new Browser(site),
    refreshes: () =>
      provider.calls.filter(
        ({ params, headers }) =>
          params.grant_type === 'refresh_token' && headers.authorization === credentials,
      ),
    command: (bin, ...args) =>
      runToEnd(bin, [...args, '-c', file], { env: {}, input: `${PASSWORD}\n`, timeout: 30_000 }),

    /** Runs `doorward users`, which must succeed, and returns what it printed. */
    async users(bin, ...args) {
      const { code, stdout, stderr } = await site.command(bin, 'users', ...args);
      assert.equal(code, 0, stderr);
      return stdout;
    },

    async addAccount(bin, email) {
      await site.users(bin, 'add', email, '--group', 'staff');
      const listed = JSON.parse(await site.users(bin, 'list', '--json'));
      const { user } = listed.find((account) => account.email === email);
      return { id: user, email, password: PASSWORD, groups: ['staff'] };
    },

    /** `code` is the second factor, for an account that has one. */
    async signInWithPassword(replica, account, code) {
      const browser = site.browser();
      await browser.enterPassword(replica, account);
      if (code) {
        await browser.assertRefused(replica);
        await browser.enterCode(replica, code);
      }
      await browser.assertServed(replica);
      return browser;
    },

    /** `expected` is 400 for a wrong password or an unknown user, and 403 for a disabled one. */
    async assertPasswordRefused(replica, account, expected) {
      const browser = site.browser();
      const { status, text } = await browser.postPassword(replica, account);
      assert.equal(status, expected, text);
      await browser.assertRefused(replica);
    },

    /** Signs in a new user of the provider, who has groups to lose at later refreshes. */
    async signInWithOidc(replica, { callbackAt = replica } = {}) {
      const user = await provider.addUser({ groups: ['first', 'second', 'staff'] });
      const browser = site.browser();
      await browser.signInAtProvider(replica, callbackAt, user);
      await browser.assertServed(callbackAt);
      return browser;
    },
  };
  return site;
}

/** One visitor, who knows which user the app should see. */
class Browser {
  #site;
  #client = new Client();
  #fixedCookie;
  #user;

  constructor(site, user, fixedCookie) {
    this.#site = site;
    this.#user = user;
    this.#fixedCookie = fixedCookie;
  }

  ask(replica, path = '/', options = {}) {
    const headers = {
      host: new URL(this.#site.url).host,
      ...(this.#fixedCookie && { cookie: this.#fixedCookie }),
    };
    return this.#client.request(replica.url + path, { ...options, headers });
  }

  async status(replica, path) {
    return (await this.ask(replica, path)).status;
  }

  async assertServed(replica) {
    const answer = await this.ask(replica);
    assert.equal(answer.status, 200, answer.text);
    const { headers } = answer.json();
    assert.deepEqual(
      ['user', 'email', 'groups'].map((name) => headers[`x-forwarded-${name}`]),
      [this.#user.id, this.#user.email, this.#user.groups.join(',')],
    );
  }

  async assertRefused(replica) {
    assert.equal(await this.status(replica), 401);
  }

  /** Takes a group away at the provider, which only a refresh can bring to the app. */
  async assertRefreshedBy(replica) {
    await this.#site.provider.removeFromGroup(this.#user, this.#user.groups[0]);
    this.#user.groups = this.#user.groups.slice(1);
    const earlier = this.#site.refreshes().length;
    await sleep(REFRESH_INTERVAL);
    await this.assertServed(replica);
    assert.deepEqual(statusesOf(this.#site.refreshes().slice(earlier)), [200]);
  }

  /** Returns someone who copied the cookie just before, and sends it whatever the answers say. */
  async signOut(replica) {
    await this.assertServed(replica);
    const copy = new Browser(this.#site, this.#user, this.#client.cookie(this.#site.url));
    assert.equal((await this.ask(replica, '/_auth/sign_out', { form: {} })).status, 303);
    await this.assertRefused(replica);
    return copy;
  }

  async signInAtProvider(replica, callbackAt, user) {
    this.#user = { ...user, id: `sso:${user.subject}` };
    const start = await this.ask(replica, '/_auth/start?provider=sso');
    assert.ok(start.headers.location, start.text);
    const form = await this.#client.navigate(start.headers.location);
    let next = new URL(form.text.match(/action="([^"]*)"/)[1], form.url);
    let options = { form: { username: user.username, password: user.password } };
    while (next.origin !== this.#site.url) {
      const { headers, text } = await this.#client.request(next, options);
      assert.ok(headers.location, text);
      [next, options] = [new URL(headers.location, next), {}];
    }
    const answer = await this.ask(callbackAt, next.pathname + next.search);
    assert.ok(answer.headers.location, `the callback got a ${answer.status}`);
  }

  postPassword(replica, { email, password }) {
    return this.ask(replica, '/_auth/password', { form: { username: email, password } });
  }

  async enterPassword(replica, account) {
    this.#user = account;
    const { status, text } = await this.postPassword(replica, account);
    assert.equal(status, 303, text);
  }

  async enterCode(replica, code) {
    const { status, text } = await this.ask(replica, '/_auth/second_factor', { form: { code } });
    assert.equal(status, 303, text);
  }

  async assertCodeRefused(replica, code) {
    const { status, text } = await this.ask(replica, '/_auth/second_factor', { form: { code } });
    assert.equal(status, 400, text);
    assert.match(text, /already used/);
    await this.assertRefused(replica);
  }

  /** Sets up an authenticator app. `totp` gives the code of a clock that is some seconds ahead. */
  async enrol(replica) {
    const page = await this.ask(replica, '/_auth/account/totp');
    const key = page.text.match(/secret=([A-Z2-7]+)/)[1];
    const totp = async (ahead) => {
      const { code, stdout, stderr } = await runToEnd('python3', ['-c', PYOTP, key, ahead]);
      assert.equal(code, 0, stderr);
      return stdout.trim();
    };
    const form = { code: await totp(0) };
    const { text } = await this.ask(replica, '/_auth/account/totp', { form });
    const recoveryCodes = [...text.matchAll(/<li><code>([^<]+)/g)].map(([, code]) => code);
    assert.equal(recoveryCodes.length, 10, text);
    return { totp, recoveryCodes };
  }
}

const statusesOf = (calls) => calls.map(({ status }) => status);

/** `backUp` returns a function that restores. No gateway may be running during either. */
function sqliteDatabase() {
  const folder = tempDir();
  return {
    url: `sqlite:${join(folder, 'doorward.db')}`,
    async backUp() {
      const backup = tempDir();
      await cp(folder, backup, { recursive: true });
      return async () => {
        await rm(folder, { recursive: true });
        await cp(backup, folder, { recursive: true });
      };
    },
  };
}

/** As `sqliteDatabase`, with the commands that docs/upgrading.md gives. */
async function postgresDatabase(postgres) {
  const { url } = await postgres.addDatabase();
  const run = async (command, ...args) => {
    const { code, stderr } = await runToEnd(command, [...args, '--dbname', url]);
    assert.equal(code, 0, stderr);
  };
  return {
    url,
    async backUp() {
      const file = join(tempDir(), 'doorward.dump');
      await run('pg_dump', '--format=custom', '--table=doorward_*', `--file=${file}`);
      return async () => {
        await run('psql', '--command', `DROP TABLE ${ADDED_TABLES.map((name) => `doorward_${name}`)}`);
        await run('pg_restore', '--clean', '--single-transaction', file);
      };
    },
  };
}
