// The two gateways, and the servers around them.

import { join } from 'node:path';

import { startApp } from '../support/app.js';
import { startGateway } from '../support/gateway.js';
import { freePort } from '../support/net.js';
import { startOidcProvider } from '../support/oidc-provider.js';
import { tempDir } from '../support/process.js';
import { startRedis } from '../support/redis.js';
import { ADMIN, BASE, startSlapd } from '../support/slapd.js';
import { startMcpServer } from './mcp-server.js';

const TOKEN_SECONDS = 4;
/** These are only sent as `Host`, and never looked up. */
const OTHER_HOSTS = ['wiki.test', 'shop.test'];

/** Returns the `world` that all actors share. */
export async function startStage(t) {
  const [provider, store, directory, app, mcpServer, port] = await Promise.all([
    startOidcProvider(t, { tokenSeconds: TOKEN_SECONDS }),
    startRedis(t),
    startSlapd(t),
    startApp(t),
    startMcpServer(t),
    freePort(),
  ]);
  // Passkeys need a name, and not an address.
  const url = `http://localhost:${port}`;
  const admins = { groups: ['admins'] };
  const ldap = { url: directory.url, base_dn: BASE, bind_dn: ADMIN.dn, bind_password: ADMIN.password };
  const tools = [
    { name: 'delete_*', allow: admins },
    { name: 'search', allow: 'authenticated' },
  ];
  const yaml = Object.entries({
    public_url: url,
    upstream: app.url,
    session: { store: store.url, secrets: ['${SESSION_SECRET}'] },
    providers: [
      await provider.addClient({ url }),
      { id: 'local', type: 'password', passkeys: true },
      { id: 'dir', type: 'ldap', ...ldap, refresh_interval: '2s' },
    ],
    accounts: { database: `sqlite:${join(tempDir(), 'accounts.db')}` },
    tokens: { allow: 'authenticated' },
    console: { allow: { ...admins, mfa: true } },
    routes: [
      { hosts: OTHER_HOSTS, path: '/**', allow: 'authenticated' },
      { path: '/public', allow: 'anyone' },
      { path: '/admin/**', allow: admins },
      { path: '/mcp/**', upstream: mcpServer.url, allow: 'authenticated', mcp: { tools } },
      { path: '/**', allow: 'authenticated' },
    ],
  })
    .map(([key, value]) => `${key}: ${JSON.stringify(value)}\n`)
    .join('');
  const replicas = [await startGateway(t, yaml, { port }), await startGateway(t, yaml)];

  const counts = {};
  return {
    url,
    otherUrls: OTHER_HOSTS.map((host) => `http://${host}:${port}`),
    replicas,
    provider,
    store,
    directory,
    app,
    mcpServer,
    /** Each `User`, by name. */
    users: new Map(),
    /** The cookies and tokens that have ended, by kind. */
    dead: new Map(),
    counts,
    count: (what, more = 1) => (counts[what] = (counts[what] ?? 0) + more),
  };
}
