// Sign-in at Debian's OpenLDAP.

import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { test } from 'node:test';

import { startApp } from './support/app.js';
import { Client, request } from './support/client.js';
import { runToEnd } from './support/fleet.js';
import { startGateway } from './support/gateway.js';
import { LOOPBACK, freePort } from './support/net.js';
import { setting } from './support/process.js';
import { ADMIN, BASE, startSlapd } from './support/slapd.js';
import { makeToken } from './support/tokens.js';
import { until } from './support/wait.js';

const PASSWORD = 'plum tractor violin';
const dn = (name) => `cn=${name},${BASE}`;
const person = (cn, uid, ...more) => [
  ...[`dn: ${dn(cn.replace(',', '\\,'))}`, 'objectClass: inetOrgPerson', `cn: ${cn}`, `sn: ${uid}`],
  ...[`uid: ${uid}`, `mail: ${uid}@example.com`, `userPassword: ${PASSWORD}`, ...more],
];
const group = (cn, ...members) => [
  ...[`dn: ${dn(cn)}`, 'objectClass: groupOfNames', `cn: ${cn}`],
  ...members.map((member) => `member: ${dn(member)}`),
];

test('ldap', async (t) => {
  const [slapd, app] = await Promise.all([startSlapd(t), startApp(t)]);
  slapd.change(
    person('Lovelace, Ada (*)', 'ada', 'displayName: <script>'),
    ...['bo', 'cy', 'dee'].map((name) => person(name, name)),
    person('twin one', 'twin'),
    person('twin two', 'twin'),
    group('team', 'Lovelace\\, Ada (*)', 'everyone'),
    group('staff', 'team', 'bo'),
    group('everyone', 'staff'),
    [`dn: ${dn('unix')}`, 'objectClass: posixGroup', 'cn: unix', 'gidNumber: 1', 'memberUid: ada'],
  );

  async function site(t, settings = {}, { store = 'cookie', local = false, tokens = false } = {}) {
    const port = await freePort();
    const url = `http://${LOOPBACK}:${port}`;
    const provider = { id: 'dir', type: 'ldap', url: slapd.url, base_dn: BASE, bind_dn: ADMIN.dn, bind_password: ADMIN.password, ...settings };
    const gateway = await startGateway(
      t,
      `
      public_url: ${url}
      upstream: ${app.url}
      session: { secrets: "\${SESSION_SECRET}", store: "${store}" }
      providers: ${JSON.stringify([provider, ...(local ? [{ id: 'local', type: 'password' }] : [])])}
      ${local ? 'accounts: { database: "sqlite:accounts.db" }' : ''}
      ${tokens ? 'tokens: { allow: authenticated }' : ''}
      routes: [{ path: /staff, allow: { groups: [staff] } }, { path: /**, allow: authenticated }]
      `,
      { port },
    );
    const doorward = (...args) =>
      runToEnd(setting('DOORWARD_BIN'), ['-c', gateway.file, ...args], { env: { SESSION_SECRET: 'a secret that these commands never use' } });
    const signIn = async (username, password = PASSWORD) => {
      const client = new Client();
      const page = await client.signIn(`${url}/_auth/sign_in`, { username, password });
      const status = async (path = '/') => (await client.request(url + path)).status;
      return { client, page, status };
    };
    return { url, gateway, doorward, signIn };
  }

  await t.test('a user signs in by name or address, with nested groups', async (t) => {
    const { url, signIn } = await site(t);
    const [first, second] = [await signIn('Ada'), await signIn('ada@example.com')];
    const { headers } = first.page.json();
    assert.match(headers['x-forwarded-user'], /^dir:[0-9a-f-]{36}$/);
    assert.equal(second.page.json().headers['x-forwarded-user'], headers['x-forwarded-user']);
    assert.equal(headers['x-forwarded-groups'], 'everyone,staff,team,unix');
    assert.equal(headers['x-forwarded-email'], 'ada@example.com');
    assert.match((await first.client.navigate(`${url}/_auth/account`)).text, /<h1>&lt;script&gt;/);
    assert.equal(await (await signIn('cy')).status('/staff'), 403);
  });

  await t.test('each refusal is the same, and counts against the limits', async (t) => {
    const { gateway, signIn } = await site(t);
    const attempts = [['ada', 'wrong'], ['ada', ''], ['nobody'], ['twin'], ['ad*'], ['x)(uid=ada'], ['\\61da'], ['']];
    for (const { page } of await Promise.all(attempts.map((attempt) => signIn(...attempt)))) {
      assert.deepEqual([page.status, /do not match/.test(page.text)], [400, true]);
    }
    await Promise.all(Array.from({ length: 10 }, () => signIn('BO', 'wrong')));
    assert.equal((await signIn('bo')).page.status, 429);
    assert.doesNotMatch(JSON.stringify(gateway.log()), new RegExp(`${PASSWORD}|${ADMIN.password}`));
  });

  await t.test('TLS needs the authority, and check --online names what is wrong', async (t) => {
    const cases = [
      [{ url: slapd.tlsUrl, ca: slapd.ca }, /^ok +provider dir/m, 200],
      [{ ca: slapd.ca }, /^ok +provider dir/m, 200],
      [{ bind_dn: undefined, bind_password: undefined }, /^ok +provider dir/m, 200],
      [{ url: slapd.tlsUrl }, /provider dir: connecting failed.*certificate/, 503],
      [{ bind_password: 'wrong' }, /provider dir: signing in as `bind_dn` failed/, 503],
      [{ base_dn: `ou=none,${BASE}` }, /provider dir: searching failed/, 503],
    ];
    for (const [settings, report, status] of cases) {
      const { doorward, signIn } = await site(t, settings);
      assert.match((await doorward('check', '--online')).stdout, report);
      assert.equal((await signIn('ada')).page.status, status);
    }
  });

  await t.test("Active Directory's attributes give the subject and the user name", async (t) => {
    const guid = Buffer.from('33221100554477668899aabbccddeeff', 'hex').toString('base64');
    slapd.change(person('eve', 'unused', 'objectClass: user', 'sAMAccountName: Eve', `objectGUID:: ${guid}`));
    slapd.change([`dn: ${dn('unix')}`, 'changetype: modify', 'add: memberUid', 'memberUid: Eve']);
    const { signIn } = await site(t, { schema: 'active_directory', user_filter: '(sAMAccountName={login})' });
    const { headers } = (await signIn('eve')).page.json();
    assert.equal(headers['x-forwarded-user'], 'dir:00112233-4455-6677-8899-aabbccddeeff');
    assert.equal(headers['x-forwarded-preferred-username'], 'Eve');
    assert.equal(headers['x-forwarded-groups'], undefined, 'memberUid counts only for OpenLDAP');
  });

  await t.test('a lost group and a removed user reach live sessions', async (t) => {
    const sites = await Promise.all(['cookie', 'sqlite:s.db'].map((store) => site(t, { refresh_interval: '1s' }, { store })));
    const [bos, dees] = await Promise.all(['bo', 'dee'].map((name) => Promise.all(sites.map(({ signIn }) => signIn(name)))));
    for (const bo of bos) assert.equal(await bo.status('/staff'), 200);
    slapd.change(
      [`dn: ${dn('staff')}`, 'changetype: modify', 'delete: member', `member: ${dn('bo')}`],
      [`dn: ${dn('dee')}`, 'changetype: delete'],
      person('another dee', 'dee'),
    );
    for (const bo of bos) await until('the group to go', async () => (await bo.status('/staff')) === 403);
    for (const dee of dees) await until('the session to end', async () => (await dee.status()) === 401);
    for (const bo of bos) assert.equal(await bo.status(), 200);
  });

  await t.test('a session ends when its address changes, or when the provider gets another base_dn', async (t) => {
    slapd.change(person('hal', 'hal'), person('ida', 'ida'));
    const { gateway, signIn } = await site(t, { refresh_interval: '1s' });
    const [hal, ida] = [await signIn('hal'), await signIn('ida')];
    slapd.change([`dn: ${dn('hal')}`, 'changetype: modify', 'replace: mail', 'mail: other@example.com']);
    await until('the session to end', async () => (await hal.status()) === 401);
    assert.equal(await ida.status(), 200);

    // Her own entry is still found under the new base.
    writeFileSync(gateway.file, readFileSync(gateway.file, 'utf8').replace(`"base_dn":"${BASE}"`, `"base_dn":"${dn('ida')}"`));
    process.kill(gateway.pid, 'SIGHUP');
    await until('the session to end', async () => (await ida.status()) === 401);
    assert.equal(await (await signIn('ida')).status(), 200);
  });

  await t.test('a user in more than 2,000 groups cannot sign in', async (t) => {
    const unit = `ou=many,${BASE}`;
    const numbered = (n) => [`dn: cn=${n},${unit}`, 'objectClass: groupOfNames', `cn: ${n}`, `member: ${dn('jo')}`];
    slapd.change(person('jo', 'jo'), [`dn: ${unit}`, 'objectClass: organizationalUnit']);
    slapd.change(...Array.from({ length: 2001 }, (_, n) => numbered(n)));
    const { gateway, signIn } = await site(t, { group_base_dn: unit }, { store: 'memory' });
    assert.equal((await signIn('jo')).page.status, 503);
    await until('the reason', () => JSON.stringify(gateway.log()).includes('more than 2000 groups'));
    slapd.change([`dn: cn=0,${unit}`, 'changetype: delete']);
    assert.equal(await (await signIn('jo')).status('/_auth/account'), 200);
  });

  await t.test('a personal token follows its owner in the directory, and outlasts a short outage', async (t) => {
    slapd.change(person('gus', 'gus'), [`dn: ${dn('staff')}`, 'changetype: modify', 'add: member', `member: ${dn('gus')}`]);
    const { url, signIn } = await site(t, { refresh_interval: '1s' }, { store: 'sqlite:s.db', tokens: true });
    const token = await makeToken((await signIn('gus')).client, url);
    const status = async () => (await request(`${url}/staff`, { headers: { 'x-doorward-token': token } })).status;
    assert.equal(await status(), 200);
    slapd.change([`dn: ${dn('staff')}`, 'changetype: modify', 'delete: member', `member: ${dn('gus')}`]);
    await until('the group to go', async () => (await status()) === 403);
    slapd.change([`dn: ${dn('gus')}`, 'changetype: delete']);
    await until('the token to end', async () => (await status()) === 401);

    for (const [grace, expected] of [['1h', 200], ['1s', 503]]) {
      const { url, gateway, signIn } = await site(t, { refresh_interval: '1s', outage_grace: grace }, { store: 'sqlite:s.db', tokens: true });
      const headers = { 'x-doorward-token': await makeToken((await signIn('cy')).client, url) };
      await slapd.program.stop();
      const hasAsked = () => gateway.log().some(({ message }) => message === 'a refresh failed');
      await until(`a ${expected} in the outage`, async () => (await request(url, { headers })).status === expected && (expected === 503 || hasAsked()));
      await slapd.start();
    }
  });

  await t.test('other spellings of a name share its limit, and do not show it', async (t) => {
    const { signIn } = await site(t);
    await Promise.all(Array.from({ length: 10 }, () => signIn('ａda', 'wrong')));
    assert.equal((await signIn('ada@example.com')).page.status, 400);
  });

  await t.test('a disabled local account with the same address keeps its user out', async (t) => {
    const { doorward, signIn } = await site(t, {}, { local: true });
    const before = await signIn('cy');
    await doorward('users', 'invite', 'cy@example.com');
    const cy = await signIn('cy');
    assert.match(cy.page.json().headers['x-forwarded-user'], /^dir:/);
    await doorward('users', 'disable', 'cy@example.com');
    await until('the session to end', async () => (await cy.status()) === 401);
    await until('the earlier session to end', async () => (await before.status()) === 401);
    assert.equal((await signIn('cy')).page.status, 403);

    slapd.change(person('fay', 'fay', 'mail: cy@example.com'));
    assert.equal((await signIn('fay')).page.status, 403, 'each of her addresses counts');
    slapd.change([`dn: ${dn('fay')}`, 'changetype: delete']);
  });

  await t.test('an outage has its grace, and local accounts go on', async (t) => {
    const { url, doorward, signIn } = await site(t, { refresh_interval: '1s', outage_grace: '5s' }, { local: true });
    const link = new URL((await doorward('users', 'invite', 'lee@example.com')).stdout);
    await new Client().navigate(`${url}/_auth/setup`, { form: { t: link.searchParams.get('t'), new_password: PASSWORD } });
    const ada = await signIn('ada');
    await slapd.program.stop();
    assert.equal(await ada.status(), 200);
    assert.equal((await signIn('ada')).page.status, 503);
    assert.equal((await signIn('lee@example.com')).page.status, 200);
    const guesses = ['lee@example.com', 'cy'].flatMap((name) => Array.from({ length: 11 }, () => signIn(name, 'wrong')));
    for (const { page } of await Promise.all(guesses)) assert.match(`${page.status}`, /503|429/);
    assert.equal((await signIn('lee@example.com')).page.status, 503, 'guesses at a local password are still limited');
    await until('the grace to end', async () => (await ada.status()) === 503);
    await slapd.start();
    await until('the session to go on', async () => (await ada.status()) === 200, { timeout: 60_000 });
    assert.equal((await signIn('cy')).page.status, 200);
    assert.equal((await signIn('lee@example.com')).page.status, 429);

    process.kill(slapd.program.pid, 'SIGSTOP');
    const stalled = await signIn('cy').finally(() => process.kill(slapd.program.pid, 'SIGCONT'));
    assert.equal(stalled.page.status, 503);
  });
});
