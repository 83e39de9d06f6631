import { execFile } from 'node:child_process';
import { chmod, chown, readdir, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';

import { LOOPBACK, freePort } from './net.js';
import { issueCertificate } from './private-ca.js';
import { startProcess, tempDir } from './process.js';

const VERSIONS = '/usr/lib/postgresql';
const PASSWORD = 'p@ss/w,rd';

const run = promisify(execFile);

/** Debian's PostgreSQL, with TLS from a private authority. Gateways get a role without privileges. */
export async function startPostgres(t) {
  const [newest] = (await readdir(VERSIONS)).sort((a, b) => b - a);
  const bin = (name) => join(VERSIONS, newest, 'bin', name);
  const [folder, port, owner] = [tempDir(), await freePort(), await serverAccount()];
  const [data, passwordFile] = [join(folder, 'data'), join(folder, 'password')];
  const tls = await issueCertificate(folder);
  await writeFile(passwordFile, PASSWORD);
  if (owner) {
    await chmod(dirname(folder), 0o711);
    for (const path of [folder, passwordFile, tls.cert, tls.key]) {
      await chown(path, owner.uid, owner.gid);
    }
  }
  const asOwner = { ...owner, cwd: folder, env: { LC_ALL: 'C' } };
  await run(
    bin('initdb'),
    ['-D', data, '-U', 'postgres', '-E', 'UTF8', '-A', 'scram-sha-256', '--no-sync'].concat(
      `--pwfile=${passwordFile}`,
    ),
    asOwner,
  );

  const settings = Object.entries({
    listen_addresses: LOOPBACK,
    port,
    unix_socket_directories: '',
    max_connections: 300,
    shared_buffers: '16MB',
    dynamic_shared_memory_type: 'mmap',
    shared_preload_libraries: 'pg_stat_statements',
    ssl: 'on',
    ssl_cert_file: tls.cert,
    ssl_key_file: tls.key,
  }).map(([name, value]) => `--${name}=${value}`);
  let program;
  const start = async () => {
    program = await startProcess(t, bin('postgres'), ['-D', data, ...settings], {
      ...asOwner,
      ready: ({ stderr }) => stderr.includes('ready to accept connections'),
      timeout: 60_000,
    });
  };
  await start();

  const query = async (database, sql) => {
    const target = ['-h', LOOPBACK, '-p', port, '-U', 'postgres', '-d', database];
    const env = { PGPASSWORD: PASSWORD };
    return (await run(bin('psql'), [...target, '-XAtc', sql], { env })).stdout.trim();
  };
  await query('postgres', 'CREATE EXTENSION pg_stat_statements');
  await query('postgres', `CREATE ROLE doorward LOGIN PASSWORD '${PASSWORD}'`);

  let databases = 0;
  const addDatabase = async () => {
    const name = `sessions${++databases}`;
    await query('postgres', `CREATE DATABASE ${name} OWNER doorward`);
    const server = `doorward:${encodeURIComponent(PASSWORD)}@${LOOPBACK}:${port}`;
    return {
      url: `postgres://${server}/${name}?sslmode=verify-full&sslrootcert=${tls.ca}`,
      query: (sql) => query(name, sql),
    };
  };

  return {
    ...(await addDatabase()),
    /** Another empty database, with its own `url` and `query`. */
    addDatabase,
    /** The file of the authority that signed the server's certificate, which is for the loopback address. */
    ca: tls.ca,
    /** Starts PgBouncer in this mode before an empty database, and returns the URL of that. */
    async addPgBouncer(mode) {
      const [name, own] = [new URL((await addDatabase()).url).pathname, await freePort()];
      const [file, users] = ['ini', 'users'].map((ending) => join(folder, `${own}.${ending}`));
      await writeFile(users, `"doorward" "${PASSWORD}"\n`);
      const lines = [
        ...['[databases]', `* = host=${LOOPBACK} port=${port}`],
        ...['[pgbouncer]', `listen_addr = ${LOOPBACK}`, `listen_port = ${own}`],
        ...['unix_socket_dir =', `auth_file = ${users}`, `pool_mode = ${mode}`],
      ];
      await writeFile(file, lines.join('\n'));
      await startProcess(t, 'pgbouncer', [file], {
        ...asOwner,
        env: { PATH: process.env.PATH },
        ready: ({ stderr }) => stderr.includes('process up'),
      });
      return `postgres://doorward:${encodeURIComponent(PASSWORD)}@${LOOPBACK}:${own}${name}`;
    },
    /** How many values have been read since the start. */
    async reads() {
      const sql = `SELECT sum(calls) FROM pg_stat_statements WHERE query LIKE 'SELECT value %'`;
      return Number(await query('postgres', sql));
    },
    /** Every process quits at once without a checkpoint, so the next start replays the log. */
    crash: () => program.stop('SIGQUIT'),
    start,
  };
}

/** PostgreSQL refuses to run as root. */
async function serverAccount() {
  if (process.getuid() !== 0) return undefined;
  const id = async (flag) => Number((await run('id', [flag, 'postgres'])).stdout);
  return { uid: await id('-u'), gid: await id('-g') };
}
