// WebDAV's `Destination`, with WsgiDAV as the app.

import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import { request } from './support/client.js';
import { startGateway } from './support/gateway.js';
import { LOOPBACK, freePort } from './support/net.js';
import { startProcess, tempDir } from './support/process.js';

test('a read-only folder in WsgiDAV', async (t) => {
  const [root, port] = [tempDir(), await freePort()];
  const app = `http://${LOOPBACK}:${port}`;
  const args = ['--host', LOOPBACK, '--port', port, '--root', root, '--auth', 'anonymous'];
  await startProcess(t, 'wsgidav', [...args, '--no-config'], {
    timeout: 60_000,
    ready: () => request(app).catch(() => {}),
  });
  const gateway = await startGateway(
    t,
    `
    public_url: http://${LOOPBACK}
    upstream: ${app}
    session: { secrets: ["\${SESSION_SECRET}"] }
    api_keys: [{ name: unused, sha256: "${'a'.repeat(64)}" }]
    routes:
      - { path: /locked/**, methods: [GET, PROPFIND], allow: anyone }
      - { path: /locked/**, allow: nobody }
      - { path: /pub/index.html, methods: [PUT], allow: nobody }
      - { path: /dav/locked/**, strip_prefix: /dav, allow: nobody }
      - { path: /dav/pub/index.html, strip_prefix: /dav, allow: nobody }
      - { path: /dav/**, strip_prefix: /dav, allow: anyone }
      - { path: /**, allow: anyone }
    `,
  );

  /** The files that a COPY or MOVE of `/pub/a` has made. */
  async function written(base, method, destination) {
    for (const folder of ['pub', 'locked']) {
      rmSync(join(root, folder), { recursive: true, force: true });
      mkdirSync(join(root, folder));
    }
    writeFileSync(join(root, 'pub/a'), 'text');
    const headers = { destination: destination.replace('ORIGIN', new URL(base).origin) };
    await request(`${base}/pub/a`, { method, headers });
    const all = readdirSync(root, { recursive: true });
    return all.filter((name) => !['pub', 'locked', 'pub/a'].includes(name));
  }

  const spellings = {
    'locked/b': ['/locked/b', 'ORIGIN/locked/b', '/%6Cocked%2Fb', '/pub/../locked/b'],
    'pub/index.html': ['/pub/index.html?x', '/pub/index.html%3Fx', '/pub/index.html;x'],
  };
  for (const method of ['COPY', 'MOVE']) {
    await t.test(`${method} writes only where a PUT could`, async () => {
      for (const base of [gateway.url, `${gateway.url}/dav`]) {
        for (const [file, destinations] of Object.entries(spellings)) {
          for (const destination of destinations) {
            assert.deepEqual(await written(app, method, destination), [file], destination);
            assert.deepEqual(await written(base, method, destination), [], destination);
          }
        }
        assert.deepEqual(await written(base, method, '/pub/caf%C3%A9'), ['pub/café']);
      }
    });
  }
});
