// One app in four frameworks and in plain Node.js, from `../apps`. Each leaves the reading of the
// path to its framework.
//
//                  protected                       public
//   a prefix       admin     /admin/**             public   /public/**
//   an exact path  keys      /keys                 status   /status
//   a parameter    settings  /users/{id}/settings  profile  /users/{id}
//   a suffix       report    /reports/*.csv        summary  /reports/*.txt
//   the rest                                       other
//
// An app prints `listening PORT`. Before it answers, a handler prints `ran PROBE HANDLER ID TARGET`,
// where PROBE is the `X-Probe` header and the last two are in hex.

import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

import { request } from './client.js';
import { LOOPBACK } from './net.js';
import { setting, startProcess, tempDir } from './process.js';
import { until } from './wait.js';

const APPS = fileURLToPath(new URL('../apps', import.meta.url));
/** Spares a short-lived JVM work that pays off only later. */
const QUICK_JVM = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC'];

const run = promisify(execFile);
let tomcatClasspath;

export function startExpress(t) {
  return start(t, process.execPath, [join(APPS, 'express.js'), LOOPBACK]);
}

export function startNode(t) {
  return start(t, process.execPath, [join(APPS, 'node.js'), LOOPBACK]);
}

export function startFlask(t) {
  return start(t, 'python3', [join(APPS, 'flask_app.py'), LOOPBACK]);
}

export async function startGo(t) {
  const binary = join(tempDir(), 'app');
  await run('go', ['build', '-buildvcs=false', '-o', binary], { cwd: join(APPS, 'go') });
  return start(t, binary, [LOOPBACK]);
}

/** In the mode `lenient` it takes `%2F`, `%5C` and `\` for slashes. In `strict` it refuses them. */
export async function startTomcat(t, mode) {
  const classpath = await (tomcatClasspath ??= compileTomcatApp());
  return start(t, 'java', [...QUICK_JVM, '-cp', classpath, 'TomcatApp', LOOPBACK, mode]);
}

async function compileTomcatApp() {
  const [classes, jars] = [tempDir(), join(setting('TOMCAT_JARS'), '*')];
  await run('javac', [
    ...QUICK_JVM.map((option) => `-J${option}`),
    ...['-Xlint:all', '-Werror', '-cp', jars, '-d', classes, join(APPS, 'TomcatApp.java')],
  ]);
  return `${classes}:${jars}`;
}

async function start(t, command, args) {
  const portOf = ({ stdout }) => Number(stdout.match(/^listening (\d+)\n/m)?.[1]);
  const options = { cwd: tempDir(), ready: portOf, timeout: 60_000 };
  const program = await startProcess(t, command, args, options);
  const port = portOf(program);
  const url = `http://${LOOPBACK}:${port}`;
  return {
    port,
    url,
    /** The handlers that ran since the last call. */
    async takeRuns() {
      const last = randomUUID();
      await request(`${url}/status`, { headers: { 'x-probe': last } });
      await until('the app’s output', () => program.stdout.includes(last));
      const lines = program.stdout.matchAll(/^ran (\d+) (\w+) (\w*) (\w*)$/gm);
      program.stdout = '';
      return Array.from(lines, ([, probe, handler, id, target]) => ({
        probe: Number(probe),
        handler,
        id: Buffer.from(id, 'hex').toString(),
        received: Buffer.from(target, 'hex').toString('latin1'),
      }));
    },
  };
}
