import { randomBytes } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';

import { LOOPBACK, freePort } from './net.js';
import { setting, startProcess, tempDir } from './process.js';
import { until } from './wait.js';

/** The same for every gateway of a test file, as replicas and restarts need. */
const SESSION_SECRET = randomBytes(32).toString('base64url');

/**
 * Runs `doorward run` on this YAML, to which `listen` is added. The YAML may be indented as a
 * whole, and may use `${SESSION_SECRET}` and the variables of `env`. `bin` is another binary than
 * the one under test.
 */
export async function startGateway(t, yaml, { port, env, bin = setting('DOORWARD_BIN') } = {}) {
  port ??= await freePort();
  const file = join(tempDir(), 'doorward.yaml');
  await writeFile(file, `listen: ${LOOPBACK}:${port}\n${dedent(yaml)}`);
  const program = await startProcess(t, bin, ['run', '-c', file], {
    env: { SESSION_SECRET, ...env },
    ready: ({ stdout }) => stdout.includes('"listening"'),
  });

  const log = () =>
    program.stdout
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  t.after(() => {
    const tail = program.stdout.split('\n').slice(-15).join('\n');
    if (t.passed === false) t.diagnostic(`the gateway's log ends:\n${tail}${program.stderr}`);
  });
  return {
    port,
    file,
    pid: program.pid,
    url: `http://${LOOPBACK}:${port}`,
    stop: program.stop,
    stderr: () => program.stderr,
    /** The lines so far, parsed. */
    log,
    /** Waits for a line that has these fields, each an exact value or a pattern. */
    logged(fields) {
      const fits = (line) =>
        Object.entries(fields).every(([name, wanted]) =>
          wanted instanceof RegExp ? wanted.test(line[name] ?? '') : line[name] === wanted,
        );
      return until(`a log line with ${Object.entries(fields).join('; ')}`, () => log().find(fits));
    },
  };
}

function dedent(text) {
  const indent = text.match(/^ *(?=\S)/m)[0];
  return text.replace(new RegExp(`^${indent}`, 'gm'), '');
}
