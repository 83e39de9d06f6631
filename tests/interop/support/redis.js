// Debian's Redis in each layout. All have the interface of `postgres.js`: `url`, `reads()`,
// `crash()` and `start()`.

import { execFile } from 'node:child_process';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';

import { LOOPBACK, freePort } from './net.js';
import { issueCertificate } from './private-ca.js';
import { startProcess, tempDir } from './process.js';
import { until } from './wait.js';

/** It has to be percent-encoded in a URL. */
const PASSWORD = 'p@ss/w,rd';
const SENTINEL_PASSWORD = 'for-sentinels';
const LOGIN = `:${encodeURIComponent(PASSWORD)}`;
const MASTER = 'main';
const SLOTS = 16_384;
/** A sentinel that was kept off the processor for two seconds does nothing for thirty. */
const SENTINEL_PATIENCE = { timeout: 60_000 };

/** One server. Unless it is `durable`, it comes back empty from a crash. */
export async function startRedis(t, { durable = true, settings = [] } = {}) {
  const server = await startServer(t, [...(durable ? [] : ['appendonly no']), ...settings]);
  return { url: `redis://${LOGIN}@${server.address}/3`, ask: server.ask, ...group([server]) };
}

/** One server that speaks only TLS, with a private authority and the user that the manual shows. */
export async function startTlsRedis(t) {
  const tls = await issueCertificate(tempDir());
  const commands = '+get +set +del +eval +time +zadd +zrem +zrange +zremrangebyscore +pexpireat';
  const server = await startServer(t, [`user doorward on >${PASSWORD} ~doorward:* ${commands}`], {
    tls,
  });
  return { url: `rediss://doorward${LOGIN}@${server.address}?ca=${tls.ca}`, ...group([server]) };
}

/** A master, its replica and three sentinels. */
export async function startRedisSentinel(t) {
  const master = await startServer(t);
  const replica = await startServer(t, [`replicaof ${LOOPBACK} ${master.port}`]);
  const replicated = () => caughtUp(master, replica);
  await replicated();

  const watch = [
    `sentinel monitor ${MASTER} ${LOOPBACK} ${master.port} 2`,
    `sentinel auth-pass ${MASTER} ${PASSWORD}`,
    `sentinel failover-timeout ${MASTER} 4000`,
  ];
  const sentinels = await three(() =>
    startNode(t, watch, { password: SENTINEL_PASSWORD, args: ['--sentinel'] }),
  );
  const untilAllSay = (what, pattern, ...question) =>
    until(what, () => allSay(sentinels, pattern, ...question), SENTINEL_PATIENCE);
  const promoted = () =>
    untilAllSay(
      'the replica to be named master',
      new RegExp(`\\b${replica.port}\\b`),
      ...['SENTINEL', 'GET-MASTER-ADDR-BY-NAME', MASTER],
    );
  await untilAllSay('the sentinels to meet', /slaves=1,sentinels=3/, 'INFO');

  return {
    url: `redis://${LOGIN}@${addresses(sentinels)}?sentinel=${MASTER}&sentinel_password=${SENTINEL_PASSWORD}`,
    ...group([master, replica], sentinels),
    /** Waits until the replica has all that was written so far. */
    replicated,

    /** Kills the master and the first sentinel, and waits until the other two have replaced it. */
    async loseMaster() {
      await Promise.all([master.crash(), sentinels.shift().crash()]);
      for (const sentinel of sentinels) {
        await sentinel.ask('SENTINEL', 'SET', MASTER, 'down-after-milliseconds', 1000);
      }
      await promoted();
    },

    /** Promotes the replica. The old master goes on answering, with what it had. */
    async deposeMaster() {
      const begun = () => allSay([sentinels[0]], /^OK/, 'SENTINEL', 'FAILOVER', MASTER);
      await until('the failover to begin', begun, SENTINEL_PATIENCE);
      await promoted();
    },
  };
}

/** Three masters. The URL names two, so the third has to be discovered. The first may have a replica. */
export async function startRedisCluster(t, { withReplica = false } = {}) {
  const startMember = async () => {
    const bus = await freePort();
    const patience = withReplica ? ['cluster-node-timeout 2000'] : [];
    return { bus, ...(await startServer(t, ['cluster-enabled yes', `cluster-port ${bus}`, ...patience])) };
  };
  const nodes = await three(startMember);
  for (const [n, node] of nodes.entries()) {
    const [from, to] = [n, n + 1].map((part) => Math.floor((part * SLOTS) / nodes.length));
    await node.ask('CLUSTER', 'ADDSLOTSRANGE', from, to - 1);
    for (const { port, bus } of nodes.slice(0, n)) {
      await node.ask('CLUSTER', 'MEET', LOOPBACK, port, bus);
    }
  }
  const formed = () =>
    until('the cluster to form', () => allSay(nodes, /cluster_state:ok/, 'CLUSTER', 'INFO'));
  await formed();
  const [[master], replica] = [nodes, withReplica && (await startMember())];
  if (replica) {
    await replica.ask('CLUSTER', 'MEET', LOOPBACK, master.port, master.bus);
    const id = (await master.ask('CLUSTER', 'MYID')).trim();
    await until('the replica to join', () => allSay([replica], /^OK/, 'CLUSTER', 'REPLICATE', id));
    await until('the others to know it', () => allSay(nodes, /slave/, 'CLUSTER', 'NODES'));
  }
  const all = group(nodes);
  return {
    /** Kills the first master once its replica has all that was written. */
    async loseMaster() {
      await caughtUp(master, replica);
      await master.crash();
    },
    url: `redis://${LOGIN}@${addresses(nodes.slice(0, 2))}?cluster=true`,
    ...all,
    start: () => all.start().then(formed),
  };
}

async function caughtUp(master, replica) {
  const offset = async (server) => field(await server.ask('INFO'), 'master_repl_offset');
  const written = await offset(master);
  await until('the replica to catch up', async () => {
    const linked = (await replica.ask('INFO')).includes('master_link_status:up');
    return linked && (await offset(replica)) >= written;
  });
}

function group(servers, sentinels = []) {
  return {
    /** How many values have been read since the start. */
    async reads() {
      const stats = await Promise.all(servers.map((node) => node.ask('INFO', 'commandstats')));
      return stats.reduce((sum, text) => sum + field(text, 'cmdstat_get'), 0);
    },
    crash: () => Promise.all([...sentinels, ...servers].map((node) => node.crash())),
    async start() {
      for (const node of [...servers, ...sentinels]) await node.start();
    },
  };
}

function startServer(t, lines = [], options = {}) {
  const storage = ['save ""', 'appendonly yes', 'appendfsync always'];
  const replication = [`masterauth ${PASSWORD}`, 'repl-diskless-sync-delay 0'];
  return startNode(t, [...storage, ...replication, ...lines], { password: PASSWORD, ...options });
}

async function startNode(t, lines, { password, tls, args = [] }) {
  const [folder, port] = [tempDir(), await freePort()];
  const file = join(folder, 'redis.conf');
  const listen = tls
    ? [
        ...['port 0', `tls-port ${port}`, 'tls-auth-clients no'],
        ...[`tls-cert-file ${tls.cert}`, `tls-key-file ${tls.key}`],
      ]
    : [`port ${port}`];
  const common = [`bind ${LOOPBACK}`, `dir ${folder}`, `requirepass ${password}`];
  await writeFile(file, [...common, ...listen, ...lines, ''].join('\n'));

  const target = ['-h', LOOPBACK, '-p', port, ...(tls ? ['--tls', '--cacert', tls.ca] : [])];
  const env = { ...process.env, REDISCLI_AUTH: password };
  const ask = async (...command) =>
    (await promisify(execFile)('redis-cli', [...target, ...command], { env })).stdout;
  let program;
  const start = async () => {
    program = await startProcess(t, 'redis-server', [file, ...args], {
      ready: ({ stdout }) => /Ready to accept connections|\+monitor master/.test(stdout),
    });
  };
  await start();
  return { port, address: `${LOOPBACK}:${port}`, ask, start, crash: () => program.stop('SIGKILL') };
}

async function allSay(nodes, pattern, ...question) {
  const answers = await Promise.all(nodes.map((node) => node.ask(...question)));
  return answers.every((answer) => pattern.test(answer));
}

/** The first number on a line of `INFO`. */
function field(info, name) {
  return Number(info.match(new RegExp(`^${name}:\\D*(\\d+)`, 'm'))?.[1] ?? 0);
}

function three(start) {
  return Promise.all(Array.from({ length: 3 }, start));
}

function addresses(nodes) {
  return nodes.map(({ address }) => address).join(',');
}
