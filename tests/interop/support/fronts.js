import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { request } from './client.js';
import { LOOPBACK } from './net.js';
import { setting, startProcess, tempDir } from './process.js';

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

/** Runs a front on `port`, with what `doorward recipe` prints for the gateway's config. */
export async function startFront(t, front, { gateway, port, app }) {
  const args = ['-c', gateway.file, 'recipe', front, ...(app ? ['--app', `${LOOPBACK}:${app}`] : [])];
  const recipe = execFileSync(setting('DOORWARD_BIN'), args, { encoding: 'utf8' })
    .replaceAll(`listen ${port}`, `listen ${LOOPBACK}:${port}`)
    .replace('0.0.0.0', LOOPBACK);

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
