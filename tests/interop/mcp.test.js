// The official MCP clients and server, with Chromium for the sign-in and the consent.

import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import https from 'node:https';
import { test } from 'node:test';

import * as v2026 from '@modelcontextprotocol/client';
import { toNodeHandler } from '@modelcontextprotocol/node';
import { Client as Client2025 } from '@modelcontextprotocol/sdk/client/index.js';
import { StreamableHTTPClientTransport as Transport2025 } from '@modelcontextprotocol/sdk/client/streamableHttp.js';
import { McpServer, createMcpHandler } from '@modelcontextprotocol/server';
import { z } from 'zod';

import { follow, heading, openTab, signIn, startBrowser } from './support/browser.js';
import { FRONTS, startFront } from './support/fronts.js';
import { startGateway } from './support/gateway.js';
import { LOOPBACK, freePort, serve } from './support/net.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { issueCertificate } from './support/private-ca.js';
import { tempDir } from './support/process.js';

const INFO = { name: 'test agent', version: '1' };
const REVISIONS = {
  '2025-11-25': { client: () => new Client2025(INFO), Transport: Transport2025, finish: (params) => params.get('code') },
  '2026-07-28': {
    client: () => new v2026.Client(INFO, { versionNegotiation: { mode: { pin: '2026-07-28' } } }),
    Transport: v2026.StreamableHTTPClientTransport,
    finish: (params) => params,
  },
};

/** An MCP server with no authentication. It lists the headers of each request, and the tools that ran. */
async function startMcpServer(t) {
  const [requests, ran] = [[], []];
  const handler = toNodeHandler(
    createMcpHandler(() => {
      const server = new McpServer({ name: 'wiki', version: '1' });
      for (const name of ['search', 'delete_page']) {
        server.registerTool(name, { inputSchema: z.object({ text: z.string() }) }, ({ text }) => {
          ran.push(name);
          return { content: [{ type: 'text', text: `${name}: ${text}` }] };
        });
      }
      return server;
    }),
  );
  const server = await serve(t, (request, response) => {
    requests.push(request.headers);
    handler(request, response);
  });
  return { ...server, requests, ran };
}

/** What an MCP client keeps between its steps. The user is sent to `authorizationUrl`. */
function oauthState(redirectUrl, clientMetadataUrl) {
  const saved = {};
  return {
    saved,
    redirectUrl,
    clientMetadataUrl,
    clientMetadata: { client_name: 'Test agent', redirect_uris: [redirectUrl], token_endpoint_auth_method: 'none' },
    state: () => randomUUID(),
    clientInformation: () => saved.client,
    saveClientInformation: (client) => (saved.client = client),
    tokens: () => saved.tokens,
    saveTokens: (tokens) => (saved.tokens = tokens),
    codeVerifier: () => saved.verifier,
    saveCodeVerifier: (verifier) => (saved.verifier = verifier),
    discoveryState: () => saved.discovery,
    saveDiscoveryState: (discovery) => (saved.discovery = discovery),
    redirectToAuthorization: (url) => (saved.authorizationUrl = String(url)),
    invalidateCredentials: () => delete saved.tokens,
  };
}

test('mcp', async (t) => {
  const [provider, server, callback, certificate] = await Promise.all([
    startOidcProvider(t),
    startMcpServer(t),
    serve(t, (_, response) => response.end('You can close this page.')),
    issueCertificate(tempDir()),
  ]);

  const publisher = https.createServer({ cert: readFileSync(certificate.cert), key: readFileSync(certificate.key) });
  await once(publisher.listen(0, LOOPBACK), 'listening');
  t.after(() => publisher.close().closeAllConnections());
  const documentUrl = `https://${LOOPBACK}:${publisher.address().port}/client.json`;
  const document = { client_id: documentUrl, client_name: 'Published agent', redirect_uris: [`http://${LOOPBACK}/callback`] };
  publisher.on('request', (_, response) => response.end(JSON.stringify(document)));

  async function startSite(t, mcp, front) {
    const port = await freePort();
    const url = `http://${LOOPBACK}:${port}`;
    const gateway = await startGateway(
      t,
      `
      public_url: ${url}
      upstream: ${server.url}
      session: { secrets: "\${SESSION_SECRET}", store: "sqlite:doorward.db" }
      providers: [${JSON.stringify(await provider.addClient({ url }))}]
      routes: [{ path: /mcp/**, allow: { groups: [staff] }, mcp: ${JSON.stringify(mcp)} }]
      ${front ? `forward_auth: ${front}\n      trusted_proxies: [${LOOPBACK}]` : ''}
      `,
      { port: front ? undefined : port, env: { SSL_CERT_FILE: certificate.ca } },
    );
    if (front) await startFront(t, front, { gateway, port });
    return { url, gateway };
  }

  /** From nothing but the server's URL to a connected client. */
  async function connect(t, url, revision, clientMetadataUrl) {
    const { client: newClient, Transport, finish } = REVISIONS[revision];
    const authProvider = oauthState(`${callback.url}/callback`, clientMetadataUrl);
    const transport = () => new Transport(new URL(`${url}/mcp`), { authProvider });
    const first = transport();
    await assert.rejects(newClient().connect(first), /unauthorized/i);

    const user = await provider.addUser({ groups: ['staff'] });
    const page = await openTab(await startBrowser(t), authProvider.saved.authorizationUrl);
    await signIn(page, user);
    assert.equal(await heading(page), 'Allow access?');
    assert.equal(await page.locator('bdi').textContent(), clientMetadataUrl ? 'Published agent' : 'Test agent');
    await follow(page, 'Allow');
    await first.finishAuth(finish(new URL(page.url()).searchParams));

    const client = newClient();
    await client.connect(transport());
    t.after(() => client.close());
    const call = async (name) => (await client.callTool({ name, arguments: { text: 'é' } })).content[0].text;
    return { client, call, page, user, saved: authProvider.saved };
  }

  const tools = [
    { name: 'delete_*', allow: { groups: ['admins'] } },
    { name: '*', allow: 'authenticated' },
  ];
  for (const revision of Object.keys(REVISIONS)) {
    for (const clientMetadataUrl of [undefined, documentUrl]) {
      await t.test(`${revision}, ${clientMetadataUrl ? 'with a metadata document' : 'registering'}`, async (t) => {
        const { url, gateway } = await startSite(t, { tools });
        const { client, call, page, user, saved } = await connect(t, url, revision, clientMetadataUrl);
        assert.deepEqual((await client.listTools()).tools.map(({ name }) => name), ['search']);
        assert.equal(await call('search'), 'search: é');
        const seen = server.requests.at(-1);
        assert.deepEqual([seen['x-forwarded-email'], seen.authorization, seen['mcp-protocol-version']], [user.email, undefined, revision]);
        await gateway.logged({ tool: 'search', decision: 'allow' });

        await assert.rejects(call('delete_page'), /You may not call this tool/);
        assert.ok(!server.ran.includes('delete_page'));

        const { refresh_token: before } = saved.tokens;
        saved.tokens.access_token += 'spoiled';
        assert.equal(await call('search'), 'search: é');
        assert.notEqual(saved.tokens.refresh_token, before);

        await page.goto(`${url}/_auth/account`);
        await Promise.all([page.waitForNavigation(), page.getByRole('button', { name: /^Revoke/ }).click()]);
        await assert.rejects(call('search'), /unauthorized/i);
      });
    }
  }

  for (const front of FRONTS) {
    await t.test(`behind ${front}, from its recipe`, async (t) => {
      const { url } = await startSite(t, true, front);
      const { call, user } = await connect(t, url, '2026-07-28');
      assert.equal(await call('search'), 'search: é');
      const seen = server.requests.at(-1);
      assert.deepEqual([seen['x-forwarded-email'], seen.authorization || undefined], [user.email, undefined]);
    });
  }
});
