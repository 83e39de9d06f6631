import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { request } from './client.js';
import { LOOPBACK } from './net.js';
import { startProcess, tempDir } from './process.js';

const MANUAL = readFileSync(new URL('../../../docs/forward-auth.md', import.meta.url), 'utf8');

/** For each front, the file that holds a recipe, and the arguments that run that file. */
const LAUNCHES = {
  nginx: (recipe, { dir, file }) => ({
    text: `daemon off; master_process off; pid ${dir}/pid;
      events {}
      http {
        access_log off;
        ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
          .map((kind) => `${kind}_temp_path ${dir}/${kind};`)
          .join('\n')}
        ${recipe}
      }`,
    args: ['-p', dir, '-e', 'stderr', '-c', file],
  }),
  traefik: (recipe, { file, port }) => ({
    text: recipe,
    args: [
      `--entryPoints.web.address=${LOOPBACK}:${port}`,
      `--providers.file.filename=${file}`,
      '--providers.file.watch=false',
      '--global.checkNewVersion=false',
      '--global.sendAnonymousUsage=false',
    ],
  }),
  caddy: (recipe, { file }) => ({
    text: `{\n\tadmin off\n\tauto_https off\n\tdefault_bind ${LOOPBACK}\n}\n\n${recipe}`,
    args: ['run', '--adapter', 'caddyfile', '--config', file],
  }),
  envoy: (recipe, { file }) => ({
    text: recipe,
    args: ['-c', file, '--concurrency', '1', '--disable-hot-restart', '--log-level', 'warn'],
  }),
};

export const FRONTS = Object.keys(LAUNCHES);

/** Runs a front on `port`, with its recipe from the manual. `gateway` and `app` are ports too. */
export async function startFront(t, front, { port, gateway, app }) {
  const ports = { 8080: port, 4180: gateway, 3000: app };
  const recipe = recipeFor(front)
    .replace('listen 8080', `listen ${LOOPBACK}:8080`)
    .replace(/app\.example\.com|0\.0\.0\.0/g, LOOPBACK)
    .replace(/\b(8080|4180|3000)\b/g, (printed) => ports[printed]);

  await runFront(t, front, recipe, port);
}

/** Runs a front that listens on `port` with this config, until it passes a probe on to Doorward. */
export async function runFront(t, front, recipe, port) {
  const dir = tempDir();
  const file = join(dir, 'front.yaml');
  const { text, args } = LAUNCHES[front](recipe, { dir, file, port });
  writeFileSync(file, text);
  const health = `http://${LOOPBACK}:${port}/_auth/healthz`;
  const program = await startProcess(t, front, args, {
    cwd: dir,
    env: { PATH: process.env.PATH, HOME: dir },
    timeout: 60_000,
    ready: async () => (await request(health).catch(() => {}))?.status === 200,
  });
  t.after(() => {
    if (t.passed === false) t.diagnostic(`${front} says:\n${program.stdout}${program.stderr}`);
  });
}

/** The first code block under the front's heading. */
function recipeFor(front) {
  const section = MANUAL.split(/^## /m).find((text) => text.toLowerCase().startsWith(`${front}\n`));
  const block = section?.match(/^```\w+\n(.*?)^```$/ms);
  assert.ok(block, `the manual has no recipe for ${front}`);
  return block[1];
}
