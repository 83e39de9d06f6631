import { randomUUID } from 'node:crypto';
import { appendFileSync } from 'node:fs';

import { WebSocketServer } from 'ws';

import { sleep } from '../support/wait.js';

const OUTAGE = 2500;

/** Gives the app its WebSockets, and returns the faults, each of which mends itself. */
export function arrangeFaults({ app, mcpServer, store, provider, directory, replicas, count }) {
  const sockets = new WebSocketServer({ server: app.server });
  sockets.on('connection', (socket, { headers }) => {
    socket.on('error', () => {});
    socket.on('message', (nonce) => socket.send(`${headers['x-forwarded-user']} ${nonce}`));
  });
  const stopApps = () => {
    app.stop();
    mcpServer.stop();
    for (const socket of sockets.clients) socket.terminate();
  };
  const startApps = () => Promise.all([app.start(), mcpServer.start()]);
  const restart = (name, stop, start) => async () => {
    await stop();
    await sleep(OUTAGE);
    await start();
    count(`restarts of the ${name}`);
  };
  const reload = () => {
    for (const { file, pid } of replicas) {
      appendFileSync(file, `# ${randomUUID()}\n`);
      process.kill(pid, 'SIGHUP');
    }
  };
  return [
    restart('provider', provider.stop, provider.start),
    reload,
    restart('app', stopApps, startApps),
    reload,
    restart('store', store.crash, store.start),
    reload,
    restart('directory', () => directory.program.stop(), directory.start),
    reload,
  ];
}
