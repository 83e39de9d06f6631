import { once } from 'node:events';
import net from 'node:net';

import { LOOPBACK } from './net.js';

/**
 * A relay to `port` that can be cut. A connection that was open or is opened during the cut stays
 * open and silent for good, as when a firewall drops its packets and then forgets it.
 */
export async function startCuttableLink(t, port) {
  const sockets = new Set();
  let isCut = false;
  const keep = (socket) => sockets.add(socket.on('error', () => {})) && socket;
  const server = net.createServer({ allowHalfOpen: true }, (client) => {
    keep(client);
    if (!isCut) client.pipe(keep(net.connect(port, LOOPBACK))).pipe(client);
  });
  await once(server.listen(0, LOOPBACK), 'listening');
  t.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return {
    port: server.address().port,
    cut() {
      isCut = true;
      for (const socket of sockets) socket.unpipe();
    },
    heal: () => (isCut = false),
  };
}
