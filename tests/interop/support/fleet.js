import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';

import { Client } from './client.js';
import { startGateway } from './gateway.js';
import { setting } from './process.js';
import { startSite } from './site.js';

/** Runs a program to its end, which need not be a good one. `input` is its standard input. */
export function runToEnd(command, args, { input, ...options } = {}) {
  return new Promise((resolve) => {
    const all = { maxBuffer: Infinity, ...options };
    const child = execFile(command, args, all, (error, stdout, stderr) =>
      resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    );
    // A program that exits without reading its input is judged by its exit code.
    if (input !== undefined) child.stdin.on('error', () => {}).end(input);
  });
}

/**
 * Two gateways that share the store at the URL `store`, and a user. There is no load balancer:
 * a test says which replica gets each request.
 */
export async function startFleet(t, provider, store) {
  const site = await startSite(t, provider, {
    session: { store: `\${STORE:-${store}}`, secrets: [randomBytes(32).toString('hex')] },
    settings: {
      refresh_interval: '${REFRESH_INTERVAL:-1h}',
      token_url: `\${TOKEN_URL:-${provider.issuer}/token}`,
    },
    routes: [
      { path: '/public', allow: 'anyone' },
      { path: '/admin/**', allow: { groups: ['admins'] } },
      { path: '/**', allow: 'authenticated' },
    ],
  });
  /** `env` can give it another `STORE`, `REFRESH_INTERVAL` or `TOKEN_URL`. */
  const addReplica = (env) => startGateway(t, site.yaml, { env });
  const [first, second] = [site.gateway, await addReplica()];
  const user = await provider.addUser();
  const { host } = new URL(site.url);
  const credentials = `Basic ${btoa(`${site.entry.client_id}:${site.entry.client_secret}`)}`;
  const calls = (path) =>
    provider.calls.filter(
      ({ endpoint, headers }) =>
        endpoint === provider.issuer + path && headers.authorization === credentials,
    );

  /** A visitor with no session. Given a `cookie`, it sends that whatever the answers say. */
  function visitor(cookie) {
    const client = new Client();
    const ask = (replica, path = '/', options = {}) =>
      client.request(replica.url + path, {
        ...options,
        headers: { host, ...(cookie && { cookie }), ...options.headers },
      });
    return {
      client,
      ask,
      status: async (replica, path) => (await ask(replica, path)).status,
      copy: () => visitor(client.cookie(site.url)),
    };
  }

  /** Signs a new visitor in, and returns it with the callback's `answer`, which is not followed. */
  async function trySignIn({ from = first, to = from, as = user } = {}) {
    const browser = visitor();
    const start = await browser.ask(from, '/', { headers: { accept: 'text/html' } });
    assert.equal(start.status, 302, start.text);
    const form = await browser.client.navigate(start.headers.location);
    let next = new URL(form.text.match(/action="([^"]*)"/)[1], form.url);
    let options = { form: { username: as.username, password: as.password } };
    while (next.origin !== site.url) {
      const { headers, text } = await browser.client.request(next, options);
      assert.ok(headers.location, text);
      [next, options] = [new URL(headers.location, next), {}];
    }
    const callback = next.pathname + next.search;
    const beforeCallback = browser.copy();
    return { ...browser, callback, beforeCallback, answer: await browser.ask(to, callback) };
  }

  return {
    app: site.app,
    first,
    second,
    user,
    addReplica,
    visitor,
    trySignIn,
    async signIn(options) {
      const browser = await trySignIn(options);
      assert.ok(isSignedIn(browser), `${browser.answer.status} ${browser.answer.text}`);
      return browser;
    },
    /** Runs `doorward` on the fleet's config. */
    command: (args, env = {}) =>
      runToEnd(setting('DOORWARD_BIN'), [...args, '-c', first.file], { env, timeout: 30_000 }),
    refreshes: () => calls('/token').filter(({ params }) => params.grant_type === 'refresh_token'),
    revocations: () => calls('/token/revocation'),
  };
}

/** Whether the callback of `trySignIn` gave a ticket. */
export function isSignedIn({ answer }) {
  return (answer.headers['set-cookie'] ?? []).some((line) => line.startsWith('doorward=t1.'));
}
