// Sessions in real stores. The Rust suite runs through cargo, unless DOORWARD_IT_BIN names a
// prebuilt `it` test binary.

import assert from 'node:assert/strict';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';

import * as life from './store-life.js';
import { Client } from './support/client.js';
import { runToEnd, startFleet } from './support/fleet.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { startPostgres } from './support/postgres.js';
import { issueCertificate } from './support/private-ca.js';
import { setting, tempDir } from './support/process.js';
import {
  startRedis,
  startRedisCluster,
  startRedisSentinel,
  startTlsRedis,
} from './support/redis.js';
import { startSite } from './support/site.js';
import { until } from './support/wait.js';

const REPOSITORY = fileURLToPath(new URL('../..', import.meta.url));

test('stores', async (t) => {
  const [provider, postgres, redis, tlsRedis, sentinel, cluster] = await Promise.all(
    [
      startOidcProvider,
      startPostgres,
      startRedis,
      startTlsRedis,
      startRedisSentinel,
      startRedisCluster,
    ].map((start) => start(t)),
  );
  const servers = {
    PostgreSQL: postgres,
    Redis: redis,
    'Redis with TLS': tlsRedis,
    'Redis Sentinel': sentinel,
    'Redis Cluster': cluster,
  };
  const all = {
    SQLite: { url: `sqlite:${join(tempDir(), 'sessions.db')}` },
    'PgBouncer in transaction mode': { url: await postgres.addPgBouncer('transaction') },
    ...servers,
  };

  /** These tests mostly wait, so their cases run side by side. */
  const together = (name, cases, run) =>
    t.test(name, { concurrency: true }, (t) =>
      Promise.all(Object.entries(cases).map(([name, value]) => t.test(name, (t) => run(t, value)))),
    );
  const withFleet = async (t, store, scenario, ...more) =>
    scenario(await startFleet(t, provider, store.url), { t, provider, store }, ...more);
  const onEach = (name, stores, scenario) =>
    together(name, stores, (t, store) => withFleet(t, store, scenario));

  await t.test('the Rust suite passes on every store', async (t) => {
    const prebuilt = process.env.DOORWARD_IT_BIN;
    const [command, ...args] = prebuilt ? [prebuilt] : 'cargo test --locked --test it'.split(' ');
    const urls = Object.values(servers).map(({ url }) => url);

    const { code, stdout, stderr } = await runToEnd(command, [...args, 'stores'], {
      cwd: prebuilt ? undefined : REPOSITORY,
      env: { ...process.env, DOORWARD_TEST_STORES: urls.join(' ') },
    });

    assert.equal(code, 0, stdout + stderr);
    assert.match(stdout, /^test result: ok\. [1-9]\d* passed; 0 failed; 0 ignored/m);
    t.diagnostic(stdout.match(/^test result.*/m)[0]);
    for (const [name, store] of Object.entries(servers)) {
      assert.ok((await store.reads()) > 50, `the suite hardly used ${name}`);
    }
  });

  await onEach('a login starts on one replica and ends on another', all, life.loginAcrossReplicas);
  await onEach('200 requests to two replicas cause one refresh', all, life.refreshStorm);
  await onEach('a sign-out or revocation holds everywhere in two seconds', all, life.endings);
  await onEach('a busy session costs each replica a read a second', servers, life.busySession);
  await onEach('killed gateways lose no completed login', all, life.killedGateways);
  await onEach('a refresh is taken over from a killed gateway', all, life.killedLockHolder);
  await onEach('a store that crashes brings 503s, then recovery', servers, life.storeRestart);

  await t.test('a Redis that comes back empty signs everyone out', async (t) => {
    await withFleet(t, await startRedis(t, { durable: false }), life.emptiedStore);
  });

  await together(
    'gateways follow a Sentinel failover',
    { 'the master dies': 'loseMaster', 'the old master goes on answering': 'deposeMaster' },
    async (t, how) => {
      const store = await startRedisSentinel(t);
      await withFleet(t, store, life.sentinelFailover, store[how]);
    },
  );

  await together(
    'a certificate from another authority is refused',
    { PostgreSQL: postgres, Redis: tlsRedis },
    async (t, { url }) => {
      const { command } = await startFleet(t, provider, url);
      const { ca } = await issueCertificate(tempDir());

      const { code, stderr } = await command(['sessions', 'list'], {
        STORE: url.replace(/[^=]*ca\.pem/, ca),
      });

      assert.equal(code, 1);
      assert.match(stderr, /certificate/i);
    },
  );

  await t.test('PostgreSQL’s certificate is checked as psql checks it', async (t) => {
    const { command } = await startFleet(t, provider, postgres.url);
    const { ca: other } = await issueCertificate(tempDir());
    const [own, wrong] = [postgres.ca, other].map((file) => `sslrootcert=${file}`);
    const otherName = 'host=db.test&hostaddr=127.0.0.1';
    // The server's authority counts as a public one here.
    const env = { SSL_CERT_FILE: postgres.ca, HOME: tempDir() };

    for (const [options, connects] of [
      ['sslmode=require', true],
      [`sslmode=require&${own}`, true],
      [`sslmode=require&${wrong}`, false],
      ['sslmode=verify-ca', false],
      [`sslmode=verify-ca&${own}&${otherName}`, true],
      [`sslmode=verify-ca&${wrong}`, false],
      [`sslmode=verify-full&${own}&${otherName}`, false],
      [`sslmode=verify-full&${wrong}`, false],
      ['sslmode=require&channel_binding=require&connect_timeout=10', true],
      ['sslmode=disable&channel_binding=require', false],
    ]) {
      const url = `${postgres.url.split('?')[0]}?${options}`;
      const ours = await command(['sessions', 'list'], { ...env, STORE: url });
      const theirs = await runToEnd('psql', [url, '-Xc', 'SELECT 1'], {
        env: { ...env, PATH: process.env.PATH },
      });
      assert.deepEqual([ours.code === 0, theirs.code === 0], [connects, connects], options);
    }
    const system = `${postgres.url.split('?')[0]}?sslrootcert=system`;
    assert.equal((await command(['sessions', 'list'], { ...env, STORE: system })).code, 0);
    assert.equal((await command(['sessions', 'list'], { STORE: system })).code, 1);
  });

  await together(
    'accounts and sessions work through PgBouncer',
    { session: 'session', transaction: 'transaction' },
    async (t, mode) => {
      const url = await postgres.addPgBouncer(mode);
      const { gateway } = await startSite(t, provider, {
        providers: [{ id: 'local', type: 'password' }],
        accounts: { database: url },
        session: { store: url, secrets: ['for-this-test-only-for-this-test-only'] },
      });
      const users = join(tempDir(), 'users.csv');
      const password = 'marble otter lantern 19';
      await writeFile(users, `username,password\nana,${password}\nbo,\n`);
      const args = ['users', 'import', users, '-c', gateway.file];
      assert.equal((await runToEnd(setting('DOORWARD_BIN'), args)).code, 0);

      const signIn = () => new Client().signIn(gateway.url, { username: 'ana', password });
      for (const page of await Promise.all(Array.from({ length: 8 }, signIn))) {
        assert.equal(page.json().headers['x-forwarded-preferred-username'], 'ana');
      }
    },
  );

  await t.test('a Redis that closes idle connections fails no request', async (t) => {
    const store = await startRedis(t, { settings: ['timeout 1'] });
    const { first, signIn } = await startFleet(t, provider, store.url);
    const browser = await signIn();
    for (let spell = 0; spell < 3; spell++) {
      const isAlone = async () => /connected_clients:1\b/.test(await store.ask('INFO', 'clients'));
      await until('Redis to close the gateways’ connections', isAlone);
      assert.equal(await browser.status(first), 200);
    }
  });

  await t.test('replicas that start together migrate an empty database once', async (t) => {
    const { addReplica, signIn } = await startFleet(t, provider, postgres.url);
    const { url, query } = await postgres.addDatabase();
    // A table of the same name that is not committed yet holds the replicas up until all are there.
    const waiting = `SELECT count(*) FROM pg_stat_activity
      WHERE datname = current_database() AND wait_event_type = 'Lock'`;
    const barrier = query(`BEGIN; CREATE TABLE doorward_schema (); DO $$ BEGIN
        FOR attempt IN 1..100 LOOP
          PERFORM pg_sleep(0.02), pg_stat_clear_snapshot();
          EXIT WHEN (${waiting}) >= 4;
        END LOOP;
      END $$; ROLLBACK`);

    const replicas = await Promise.all(Array.from({ length: 4 }, () => addReplica({ STORE: url })));
    await barrier;

    for (const replica of replicas) {
      const ready = async () => (await fetch(`${replica.url}/_auth/readyz`)).ok;
      await until('the replica to be ready', ready);
      // On a busy machine a replica may run out of time at the barrier, but none may collide.
      const errors = replica.log().filter(({ cause }) => /duplicate|exists/.test(cause));
      assert.deepEqual(errors, []);
    }
    const browser = await signIn({ from: replicas[0], to: replicas[1] });
    for (const replica of replicas) assert.equal(await browser.status(replica), 200);
    assert.equal(await query(`SELECT count(*) FROM doorward_schema WHERE name = 'sessions'`), '1');
  });

  await t.test('a schema from a newer release is refused untouched', async (t) => {
    const { url, query } = await postgres.addDatabase();
    const { first, second, signIn, command } = await startFleet(t, provider, url);
    await signIn();
    await Promise.all([first.stop(), second.stop()]);
    await query(`UPDATE doorward_schema SET version = 99;
      INSERT INTO doorward_values VALUES ('expired', 'and due to be swept', 1)`);
    const dump = () =>
      Promise.all(
        ['schema', 'values', 'members'].map((name) =>
          query(`SELECT * FROM doorward_${name} ORDER BY 1, 2`),
        ),
      );
    const before = await dump();

    for (const args of [['run'], ['sessions', 'list']]) {
      const { code, stderr } = await command(args);
      assert.equal(code, 1);
      assert.match(stderr, /version 99, from a newer Doorward/);
    }
    assert.deepEqual(await dump(), before);
  });
});
