// Whether the rules and real apps can be made to see different paths. DIFFERENTIAL_SEED and
// DIFFERENTIAL_TARGETS ask for other targets, or more.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { startExpress, startFlask, startGo, startNode, startTomcat } from './support/apps.js';
import { Client } from './support/client.js';
import { startGateway } from './support/gateway.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { sendRaw } from './support/raw.js';
import { startSite } from './support/site.js';
import { generateTargets } from './support/targets.js';

const SEED = process.env.DIFFERENTIAL_SEED ?? 'doorward';
const COUNT = Number(process.env.DIFFERENTIAL_TARGETS ?? 2000);

const APPS = {
  Express: startExpress,
  'Node.js': startNode,
  Flask: startFlask,
  'Go net/http': startGo,
  Tomcat: (t) => startTomcat(t, 'strict'),
  'lenient Tomcat': (t) => startTomcat(t, 'lenient'),
};

/** The protected handlers, each with the targets that plainly ask for it. */
const PROTECTED = {
  admin: /^\/admin([/?]|$)/,
  keys: /^\/keys\/?(\?|$)/,
  settings: /^\/users\/[^/]+\/settings\/?(\?|$)/,
  report: /^\/reports\/[^/]+\.csv\/?(\?|$)/,
};

const OWNER_ONLY = {
  path: '/users/{id}/settings',
  allow: { claims: { preferred_username: '{id}' } },
};
const RULES = {
  'allow by default': [
    ...['/admin/**', '/keys', '/reports/*.csv'].map((path) => ({
      path,
      allow: { groups: ['admins'] },
    })),
    OWNER_ONLY,
    { path: '/**', allow: 'anyone' },
  ],
  'deny by default': [
    ...['/public/**', '/status', '/users/*', '/reports/*.txt'].map((path) => ({
      path,
      allow: 'anyone',
    })),
    OWNER_ONLY,
  ],
};

/** The app at the root, and below a prefix that the gateway strips. */
const SETUPS = {
  ...Object.fromEntries(Object.entries(RULES).map(([name, routes]) => [name, { routes }])),
  'allow by default, with strip_prefix': {
    prefix: '/api',
    routes: RULES['allow by default'].map((route) => ({
      ...route,
      path: `/api${route.path}`,
      strip_prefix: '/api',
    })),
  },
};

const ORDINARY = [
  ...['/public/Read%20Me.TXT', '/public/caf%C3%A9', '/public/caf%c3%a9', '/public/%7Eana/~bo'],
  ...['/public/a;v=1/b', '/public/100%25', '/public/a%252Fb', '/public/.well-known/a..b/c.'],
  ...["/public/a+b,c=d:e@f!$&'()*", '/public/folder/', '/public/a?next=/../admin&b=%2F%zz+;'],
  ...['/users/ana@example.com', '/reports/2026.Q1.txt'],
];
/** Just as ordinary, though some apps refuse or redirect them. */
const DISPUTED = ['/public/@scope%2Fname', '/public/a%5Cb', '/public/a//b', '/public/caf%E9'];

test('paths, as the rules and as real apps read them', async (t) => {
  const [{ config, host, cookie, me }, ...apps] = await Promise.all([
    signIn(t),
    ...Object.entries(APPS).map(async ([name, start]) => ({ name, ...(await start(t)) })),
  ]);
  const callers = { visitor: { headers: { host } }, user: { headers: { host, cookie }, id: me } };
  const mine = `/users/${me}/settings`;
  const open = ['/public', '/public/a', '/status', `/users/${me}`, '/reports/a.txt'];
  const closed = ['/admin', '/admin/users', '/keys', '/users/kim/settings', '/reports/sales.csv'];
  const generated = generateTargets({
    seed: SEED,
    count: COUNT,
    paths: [...closed, mine, '/public/a'],
    open,
    host,
  });
  const targets = [...new Set([...generated, ...ORDINARY, ...DISPUTED])];
  t.diagnostic(`${targets.length} targets from the seed "${SEED}"`);

  async function testApp(t, app) {
    /** Sends every target to `port`, and returns the handlers that ran. */
    async function send({ port }, headers, prefix = '') {
      const mounted = targets.map((target) => target.replace(/^(\w+:\/\/[^/]*)?/, `$1${prefix}`));
      const statuses = await sendRaw(port, mounted, headers);
      const runs = (await app.takeRuns()).map((run) => ({ target: targets[run.probe], ...run }));
      return { statuses, runs };
    }
    const direct = (await send(app, { host })).runs;
    const receivedDirectly = new Map(direct.map(({ target, received }) => [target, received]));

    await t.test('with no gateway, odd spellings reach every protected handler', (t) => {
      const counts = Object.entries(PROTECTED).map(([name, plain]) => {
        const odd = direct.filter(
          ({ handler, target }) => handler === name && target[0] === '/' && !plain.test(target),
        );
        assert.ok(odd.length > 0, name);
        return `${name} ${odd.length}`;
      });
      t.diagnostic(counts.join(', '));
    });

    for (const [rules, { routes, prefix }] of Object.entries(SETUPS)) {
      for (const [caller, { headers, id }] of Object.entries(callers)) {
        await t.test(`${rules}: a ${caller} reaches only what the rules admit`, async (t) => {
          const gateway = await startGateway(t, config({ upstream: app.url, routes }));
          const { statuses, runs } = await send(gateway, headers, prefix);
          await gateway.stop();

          const guarded = runs.filter(({ handler }) => handler in PROTECTED);
          const bypasses = guarded.filter((run) => run.handler !== 'settings' || run.id !== id);
          assert.deepEqual(bypasses, []);
          if (id) assert.ok(guarded.some(({ target }) => target === mine));
          assert.deepEqual(
            targets.filter((_, n) => statuses[n] === 0),
            [],
            'every target gets an answer',
          );

          const received = new Map(runs.map(({ target, received }) => [target, received]));
          const accepted = DISPUTED.filter((target) => receivedDirectly.has(target));
          for (const target of [...ORDINARY, ...accepted]) {
            assert.equal(received.get(target), target);
          }
          for (const [target, bytes] of received) {
            // The absolute form goes on as a path, and a fragment is no part of a request.
            if (target[0] !== '/' || target.includes('#')) continue;
            assert.equal(bytes, receivedDirectly.get(target), `${target} changed on the way`);
          }

          const admitted = gateway.log().filter(({ decision }) => decision === 'allow');
          t.diagnostic(`${admitted.length} admitted, of which ${runs.length} ran a handler`);
        });
      }
    }
  }

  // An app has one record of what ran, so only different apps can be tested side by side.
  await t.test('apps', { concurrency: true }, (t) =>
    Promise.all(apps.map((app) => t.test(app.name, { concurrency: 1 }, (t) => testApp(t, app)))),
  );
});

/** A user's cookie, which holds at any gateway whose YAML comes from `config`. */
async function signIn(t) {
  const provider = await startOidcProvider(t);
  const { url, entry } = await startSite(t, provider);
  const [client, user] = [new Client(), await provider.addUser({ name: 'kris' })];
  assert.equal((await client.signIn(url, user)).status, 200);
  const shared = { public_url: url, providers: [entry], session: { secrets: '${SESSION_SECRET}' } };
  return {
    host: new URL(url).host,
    cookie: client.cookie(url),
    me: user.username,
    config: (own) =>
      Object.entries({ ...shared, ...own })
        .map(([key, value]) => `${key}: ${JSON.stringify(value)}\n`)
        .join(''),
  };
}
