// Blocks, added groups and directory users' second factors, on two replicas with cookie sessions. The
// accounts are in PostgreSQL, and the people come from OpenLDAP and oidc-provider.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { startApp } from './support/app.js';
import { Client, request } from './support/client.js';
import { runToEnd } from './support/fleet.js';
import { startGateway } from './support/gateway.js';
import { LOOPBACK, freePort } from './support/net.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { startPostgres } from './support/postgres.js';
import { setting } from './support/process.js';
import { BASE, startSlapd } from './support/slapd.js';
import { sleep, until } from './support/wait.js';

const PASSWORD = 'plum tractor violin';
/** How long a change may take to reach every replica. */
const SPREAD = 2000;
const PYOTP = 'import pyotp, sys, time; print(pyotp.TOTP(sys.argv[1]).at(time.time() + int(sys.argv[2])))';

test('blocks', async (t) => {
  const [provider, postgres, slapd, app] = await Promise.all(
    [startOidcProvider, startPostgres, startSlapd, startApp].map((start) => start(t)),
  );
  const port = await freePort();
  const url = `http://${LOOPBACK}:${port}`;
  const providers = [
    { ...(await provider.addClient({ url })), outage_grace: '10s' },
    { id: 'dir', type: 'ldap', url: slapd.url, base_dn: BASE },
  ];
  const yaml = `
    public_url: ${url}
    upstream: ${app.url}
    session: { secrets: "\${SESSION_SECRET}" }
    providers: ${JSON.stringify(providers)}
    accounts: { database: "${(await postgres.addDatabase()).url}" }
    routes:
      - { path: /ops, allow: { groups: [ops] } }
      - { path: /vault, allow: { mfa: true } }
      - { path: /**, allow: { not: { groups: [suspended] } } }
    `;
  const replicas = await Promise.all([startGateway(t, yaml, { port }), startGateway(t, yaml)]);

  async function users(...args) {
    const env = { SESSION_SECRET: 'a secret that these commands never use' };
    const { code, stdout, stderr } = await runToEnd(setting('DOORWARD_BIN'), ['-c', replicas[0].file, 'users', ...args], { env });
    assert.equal(code, 0, stderr);
    return stdout;
  }
  async function assertStatus(client, path, expected) {
    const headers = { host: new URL(url).host, cookie: client.cookie(url) };
    for (const replica of replicas) assert.equal((await request(replica.url + path, { headers })).status, expected);
  }
  async function signIn(start, user) {
    const client = new Client();
    return { client, page: await client.signIn(`${url}/_auth/${start}`, user) };
  }
  const atProvider = (user) => signIn('start?provider=sso', user);
  const atDirectory = (username) => signIn('sign_in', { username, password: PASSWORD });
  const entry = (uid, ...more) => [
    ...[`dn: uid=${uid},${BASE}`, 'objectClass: inetOrgPerson', `cn: ${uid}`, `sn: ${uid}`, `uid: ${uid}`],
    ...[`userPassword: ${PASSWORD}`, ...more],
  ];

  await t.test('an address is blocked at both providers, on both replicas', async () => {
    const [ana, bystander] = [await provider.addUser({ groups: [] }), await provider.addUser({ groups: [] })];
    slapd.change(entry('ana', 'mail: first@example.com', `mail: ${ana.email.toUpperCase()}`));
    const sessions = [await atProvider(ana), await atDirectory('ana')];
    const other = await atProvider(bystander);
    for (const { client } of sessions) await assertStatus(client, '/', 200);

    await users('block', ana.email);
    await sleep(SPREAD);
    for (const { client } of sessions) await assertStatus(client, '/', 401);
    await assertStatus(other.client, '/', 200);
    for (const { page } of [await atProvider(ana), await atDirectory('ana')]) assert.match(page.text, /Your access is blocked/);
    const listed = JSON.parse(await users('list', '--all', '--json'));
    assert.deepEqual(listed.map(({ status }) => status).sort(), ['active', 'blocked', 'blocked']);

    await users('unblock', ana.email);
    for (const { client } of [await atProvider(ana), await atDirectory('ana')]) await assertStatus(client, '/', 200);
    for (const { client } of sessions) await assertStatus(client, '/', 401);
  });

  await t.test('changes that are made at the same time all arrive, and a group ends at its time', async () => {
    const people = await Promise.all([1, 2, 3, 4].map(() => provider.addUser({ groups: [] })));
    const sessions = await Promise.all(people.map(atProvider));
    await Promise.all(people.map(({ email }) => users('groups', email, '--add', 'ops', '--for', '10s')));
    await sleep(SPREAD);
    for (const { client } of sessions) await assertStatus(client, '/ops', 200);
    await sleep(10_000 - SPREAD);
    for (const { client } of sessions) await assertStatus(client, '/ops', 403);
  });

  await t.test("a group names a directory's user by their second uid", async () => {
    const group = [`dn: cn=suspended,${BASE}`, 'objectClass: posixGroup', 'cn: suspended', 'gidNumber: 5', 'memberUid: cdiaz'];
    slapd.change(entry('cy', 'uid: cdiaz'), group);
    await assertStatus((await atDirectory('cy')).client, '/', 403);
  });

  await t.test("a directory's user has an authenticator app of their own", async () => {
    slapd.change(entry('dee', 'mail: Dee@Example.com'));
    const { client } = await atDirectory('dee');
    const page = await client.navigate(`${url}/vault`);
    const key = page.text.match(/secret=([A-Z2-7]+)/)[1];
    const code = async (ahead) => (await runToEnd('python3', ['-c', PYOTP, key, ahead])).stdout.trim();
    await client.navigate(`${url}/_auth/account/totp`, { form: { code: await code(0) } });
    await assertStatus(client, '/vault', 200);

    const again = await atDirectory('dee');
    await assertStatus(again.client, '/', 401);
    await again.client.navigate(`${url}/_auth/second_factor`, { form: { code: await code(30) } });
    await assertStatus(again.client, '/vault', 200);
    await users('reset-second-factor', 'dee@example.com');
    await assertStatus((await atDirectory('dee')).client, '/vault', 403);
  });

  await t.test('while the database is down, sessions go by the last records for their grace', async () => {
    const [kept, blocked] = [await provider.addUser({ groups: [] }), await provider.addUser({ groups: [] })];
    const [first, second] = [await atProvider(kept), await atProvider(blocked)];
    await users('block', blocked.email);
    await sleep(SPREAD);
    await assertStatus(first.client, '/', 200);
    await postgres.crash();
    await sleep(SPREAD);
    await assertStatus(first.client, '/', 200);
    await assertStatus(second.client, '/', 401);
    const status = async () => (await first.client.request(url)).status;
    await until('the grace to end', async () => (await status()) === 503);
    await postgres.start();
    await until('the session to go on', async () => (await status()) === 200);
  });
});
