// A failover, a partition, a full disk and a clock that steps. In each, nobody gets in wrongly,
// nothing that was acknowledged is lost, and the gateway recovers by itself.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { appendFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import { startApp } from './support/app.js';
import { Client, request } from './support/client.js';
import { isSignedIn, startFleet } from './support/fleet.js';
import { startGateway } from './support/gateway.js';
import { LOOPBACK, freePort } from './support/net.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { startCuttableLink } from './support/partition.js';
import { startPostgres } from './support/postgres.js';
import { setting, startProcess, tempDir } from './support/process.js';
import { startRedis, startRedisCluster } from './support/redis.js';
import { sleep, until } from './support/wait.js';

const signOut = (browser, replica) => browser.ask(replica, '/_auth/sign_out', { method: 'POST' });
const PATIENCE = { timeout: 60_000 };

test('faults', async (t) => {
  const provider = await startOidcProvider(t);

  await t.test('a Redis Cluster loses a master', async (t) => {
    const cluster = await startRedisCluster(t, { withReplica: true });
    const { first, second, signIn } = await startFleet(t, provider, cluster.url);
    // Enough sessions that some are on each master.
    const [live, ended] = [[], []];
    for (let n = 0; n < 12; n++) {
      live.push(await signIn());
      const browser = await signIn();
      ended.push(browser.copy());
      await signOut(browser, first);
    }
    const statuses = (browsers) => Promise.all(browsers.flatMap((browser) => [first, second].map((replica) => browser.status(replica))));

    await cluster.loseMaster();
    await sleep(1100);
    const seen = new Set();
    await until('every session to work again', async () => {
      const [ofLive, ofEnded] = await Promise.all([statuses(live), statuses(ended)]);
      ofLive.forEach((status) => seen.add(status));
      assert.ok(!ofEnded.includes(200));
      return ofLive.every((status) => status === 200) && ofEnded.every((status) => status === 401);
    }, PATIENCE);
    assert.deepEqual([...seen].sort(), [200, 503]);
    assert.equal(await (await signIn({ to: second })).status(first), 200);
  });

  for (const [name, start] of Object.entries({ Redis: startRedis, PostgreSQL: startPostgres })) {
    await t.test(`a gateway is cut off from ${name}`, async (t) => {
      const store = new URL((await start(t)).url);
      const { first, addReplica, signIn, trySignIn } = await startFleet(t, provider, store.href);
      const link = await startCuttableLink(t, store.port);
      store.port = link.port;
      const cutOff = await addReplica({ STORE: store.href });
      const browsers = await Promise.all(Array.from({ length: 8 }, () => signIn({ from: cutOff })));
      const [kept, leaving] = browsers;
      const stolen = leaving.copy();
      await Promise.all(browsers.map(async (browser) => assert.equal(await browser.status(cutOff), 200)));

      link.cut();
      await signOut(leaving, first);
      await sleep(2000);
      const during = await Promise.all([stolen.status(cutOff), kept.status(cutOff), kept.status(cutOff, '/public'), kept.status(cutOff, '/_auth/readyz')]);
      assert.deepEqual(during, [503, 503, 200, 503]);
      assert.equal((await signOut(kept, cutOff)).status, 503);
      assert.ok(!isSignedIn(await trySignIn({ from: first, to: cutOff })));

      link.heal();
      await until('the gateway to recover', async () => (await kept.status(cutOff)) === 200, PATIENCE);
      assert.equal(await stolen.status(cutOff), 401);
      assert.equal(await (await signIn({ from: cutOff })).status(first), 200);
    });
  }

  await t.test('the disk under SQLite and the log fills up', async (t) => {
    const [disk, port] = [tempDir(), await freePort()];
    const fleet = await startFleet(t, provider, 'memory');
    const config = join(tempDir(), 'doorward.yaml');
    writeFileSync(config, readFileSync(fleet.first.file, 'utf8').replace(/^listen: .*/, `listen: ${LOOPBACK}:${port}`));
    // The small file system exists only in the gateway's own mount namespace.
    const script = 'mount -t tmpfs -o size=4m none "$1" && exec "$0" run -c "$2" >> "$1/log"';
    const gateway = { url: `http://${LOOPBACK}:${port}` };
    const { pid } = await startProcess(t, 'unshare', ['--map-root-user', '--mount', 'sh', '-c', script, setting('DOORWARD_BIN'), disk, config], {
      env: { PATH: process.env.PATH, STORE: `sqlite:${disk}/sessions.db` },
      ready: () => request(`${gateway.url}/_auth/readyz`).catch(() => {}),
    });
    const inside = (name) => join(`/proc/${pid}/root`, disk, name);
    const [kept, leaving, ended] = await Promise.all([0, 1, 2].map(() => fleet.signIn({ from: gateway })));
    const [stolenEarlier, stolenLater] = [ended.copy(), leaving.copy()];
    await signOut(ended, gateway);

    assert.throws(() => appendFileSync(inside('filler'), Buffer.alloc(8 << 20)), { code: 'ENOSPC' });
    const acknowledged = [];
    await until('a sign-in to fail', async () => {
      const attempt = await fleet.trySignIn({ from: gateway });
      if (isSignedIn(attempt)) acknowledged.push(attempt);
      return attempt.answer.status === 503;
    });
    const { status: signedOut } = await signOut(leaving, gateway);
    for (let n = 0; n < 40; n++) assert.equal(await kept.status(gateway), 200);
    assert.equal(await stolenEarlier.status(gateway), 401);
    await sleep(200);

    rmSync(inside('filler'));
    assert.equal(await (await fleet.signIn({ from: gateway })).status(gateway), 200);
    await sleep(1100);
    for (const browser of [kept, ...acknowledged]) assert.equal(await browser.status(gateway), 200);
    assert.equal(await stolenLater.status(gateway), signedOut === 503 ? 200 : 401, 'a sign-out holds unless it said that it failed');
    const notice = await until('the log to go on', () => readFileSync(inside('log'), 'utf8').match(/^.*lines were lost.*$/m));
    assert.ok(JSON.parse(notice[0]).lines > 0);
  });

  for (const store of ['cookie', 'sqlite:s.db']) {
    await t.test(`the clock steps by an hour, with ${store}`, async (t) => {
      const [port, offset, password] = [await freePort(), join(tempDir(), 'offset'), 'plum tractor violin'];
      const url = `http://${LOOPBACK}:${port}`;
      const app = await startApp(t);
      const step = (to) => writeFileSync(offset, to);
      step('+0');
      const gateway = await startGateway(
        t,
        `
        public_url: ${url}
        upstream: ${app.url}
        session: { secrets: "\${SESSION_SECRET}", store: "${store}" }
        providers: [{ id: local, type: password }]
        accounts: { database: "sqlite:accounts.db" }
        routes: [{ path: /fresh, allow: { signed_in_within: 5m } }, { path: /**, allow: authenticated, rate_limit: 1000/1s }]
        `,
        { port, env: { LD_PRELOAD: libfaketime(), FAKETIME_TIMESTAMP_FILE: offset, FAKETIME_NO_CACHE: '1', FAKETIME_DONT_FAKE_MONOTONIC: '1' } },
      );
      execFileSync(setting('DOORWARD_BIN'), ['-c', gateway.file, 'users', 'add', 'bo'], { input: password, env: { SESSION_SECRET: 'a secret that this command never uses' } });
      const signIn = async () => {
        const client = new Client();
        await client.signIn(url, { username: 'bo', password });
        const cookie = client.cookie(url);
        const status = async (path = '/') => (await request(url + path, { headers: { cookie } })).status;
        return { client, status };
      };

      for (const [from, to] of [['+0', '-1h'], ['-1h', '+0'], ['+0', '+1h'], ['+1h', '+0']]) {
        step(from);
        const [kept, leaving, endedEarlier] = [await signIn(), await signIn(), await signIn()];
        await endedEarlier.client.request(`${url}/_auth/sign_out`, { method: 'POST' });
        assert.deepEqual([await kept.status(), await kept.status('/fresh')], [200, 200]);
        step(to);
        await until('the rate limit to settle', async () => (await kept.status()) === 200);
        assert.deepEqual([await endedEarlier.status(), await kept.status('/fresh')], [401, 403], `${from} to ${to}`);
        await leaving.client.request(`${url}/_auth/sign_out`, { method: 'POST' });
        assert.equal(await leaving.status(), 401);

        const fresh = await signIn();
        assert.equal(await fresh.status('/fresh'), 200);
        await fresh.client.request(`${url}/_auth/account`, { form: { end: 'others' } });
        assert.deepEqual([await kept.status(), (await fresh.client.request(url)).status, await (await signIn()).status()], [401, 200, 200]);
      }
    });
  }
});

/** Debian's library that gives a process another time of day. */
function libfaketime() {
  const files = execFileSync('dpkg-query', ['--listfiles', 'libfaketime'], { encoding: 'utf8' });
  return files.match(/^.*libfaketimeMT\.so\.1$/m)[0];
}
