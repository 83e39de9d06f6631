// Personal tokens with git and pip, the device flow with openid-client, and token
// introspection at oidc-provider.

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import express from 'express';
import * as openid from 'openid-client';

import { follow, heading, openTab, signIn, startBrowser, submit } from './support/browser.js';
import { Client, request } from './support/client.js';
import { runToEnd } from './support/fleet.js';
import { serve } from './support/net.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { tempDir } from './support/process.js';
import { startSite } from './support/site.js';
import { makeToken } from './support/tokens.js';

const WITH_TOKENS = { session: { store: 'sqlite:doorward.db' }, tokens: { allow: 'authenticated' } };

/** Runs git's own `http-backend` for each request, with the user that the gateway names. */
function gitServer(root) {
  return (request, response) => {
    const { pathname, search } = new URL(request.url, 'http://git');
    const env = {
      PATH: process.env.PATH,
      GIT_PROJECT_ROOT: root,
      GIT_HTTP_EXPORT_ALL: '1',
      REQUEST_METHOD: request.method,
      PATH_INFO: pathname,
      QUERY_STRING: search.slice(1),
      CONTENT_TYPE: request.headers['content-type'] ?? '',
      GIT_PROTOCOL: request.headers['git-protocol'] ?? '',
      REMOTE_USER: request.headers['x-forwarded-user'],
    };
    const backend = spawn('git', ['http-backend'], { env, stdio: ['pipe', 'pipe', 'ignore'] });
    request.pipe(backend.stdin).on('error', () => {});
    backend.stdout.toArray().then((chunks) => {
      const output = Buffer.concat(chunks);
      const end = output.indexOf('\r\n\r\n');
      const lines = output.subarray(0, end).toString().split('\r\n');
      const { Status = '200', ...headers } = Object.fromEntries(lines.map((line) => line.split(': ')));
      response.writeHead(parseInt(Status), headers).end(output.subarray(end + 4));
    });
  };
}

test('tokens', async (t) => {
  const provider = await startOidcProvider(t);
  const user = await provider.addUser();

  await t.test('git clones and pushes', async (t) => {
    const [root, home] = [tempDir(), tempDir()];
    const env = { PATH: process.env.PATH, HOME: home, GIT_TERMINAL_PROMPT: '0', GIT_CONFIG_NOSYSTEM: '1' };
    const git = (...args) => runToEnd('git', ['-c', 'user.name=a', '-c', 'user.email=a@example.com', ...args], { cwd: home, env });
    await git('init', '--bare', '--initial-branch=main', join(root, 'site.git'));
    const { url } = await startSite(t, provider, { ...WITH_TOKENS, upstream: (await serve(t, gitServer(root))).url });

    const page = await openTab(await startBrowser(t), `${url}/_auth/account`);
    await signIn(page, user);
    const makeInBrowser = async (readOnly) => {
      await follow(page, 'New token');
      await page.getByLabel(/Read-only/).setChecked(readOnly);
      await submit(page, 'Make token', { 'What is it for?': 'git' });
      const token = await page.getByRole('textbox').inputValue();
      await follow(page, 'Done');
      assert.ok(!(await page.content()).includes(token), 'it is shown once');
      return token;
    };
    const [full, readOnly] = [await makeInBrowser(false), await makeInBrowser(true)];
    // A credential helper is used only once the server has asked for a password.
    const as = (token) => ['-c', `credential.helper=!f() { echo username=me; echo password=${token}; }; f`];
    const remote = `${url}/site.git`;

    assert.match((await git('clone', remote, 'none')).stderr, /could not read Username/);
    assert.match((await git(...as(`${full}x`), 'clone', remote, 'wrong')).stderr, /Authentication failed/);
    assert.equal((await git(...as(full), 'clone', remote, 'one')).code, 0);
    writeFileSync(join(home, 'one/index.html'), 'hello');
    await git('-C', 'one', 'add', '.');
    await git('-C', 'one', 'commit', '-m', 'First');
    assert.match((await git(...as(readOnly), '-C', 'one', 'push', 'origin', 'HEAD:main')).stderr, /403/);
    assert.equal((await git(...as(full), '-C', 'one', 'push', 'origin', 'HEAD:main')).code, 0);
    assert.equal((await git(...as(readOnly), 'clone', remote, 'two')).code, 0);
    assert.ok(existsSync(join(home, 'two/index.html')));
  });

  await t.test('pip installs, with the token in the URL or in .netrc', async (t) => {
    const [source, index, home] = [tempDir(), tempDir(), tempDir()];
    const wheel = 'ours-1.0-py3-none-any.whl';
    mkdirSync(join(source, 'ours-1.0.dist-info'));
    mkdirSync(join(index, 'simple/ours'), { recursive: true });
    for (const [path, text] of [
      [join(source, 'ours.py'), ''],
      [join(source, 'ours-1.0.dist-info/METADATA'), 'Metadata-Version: 2.1\nName: ours\nVersion: 1.0\n'],
      [join(source, 'ours-1.0.dist-info/WHEEL'), 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n'],
      [join(source, 'ours-1.0.dist-info/RECORD'), ''],
      [join(index, 'simple/ours/index.html'), `<!doctype html><a href="/${wheel}">${wheel}</a>`],
    ]) {
      writeFileSync(path, text);
    }
    await runToEnd('python3', ['-m', 'zipfile', '-c', join(index, wheel), 'ours.py', 'ours-1.0.dist-info'], { cwd: source });
    const { url } = await startSite(t, provider, { ...WITH_TOKENS, upstream: (await serve(t, express().use(express.static(index)))).url });
    const client = new Client();
    await client.signIn(`${url}/_auth/start`, user);
    const token = await makeToken(client, url, { read_only: 'on' });

    const installs = async (from) => {
      const target = tempDir();
      const args = ['install', '--isolated', '--no-input', '--no-cache-dir', '--disable-pip-version-check', '--target', target];
      await runToEnd('pip', [...args, '--index-url', `${from}/simple/`, 'ours'], { env: { PATH: process.env.PATH, HOME: home, PIP_CONFIG_FILE: '/dev/null' } });
      return existsSync(join(target, 'ours.py'));
    };
    assert.equal(await installs(url), false);
    assert.equal(await installs(url.replace('//', `//me:${token}@`)), true);
    writeFileSync(join(home, '.netrc'), `machine ${new URL(url).hostname} login me password ${token}\n`, { mode: 0o600 });
    assert.equal(await installs(url), true);
  });

  await t.test('openid-client runs the device flow', async (t) => {
    const { url } = await startSite(t, provider, WITH_TOKENS);
    const discover = (id) =>
      openid.discovery(new URL(url), id, undefined, openid.None(), { algorithm: 'oauth2', execute: [openid.allowInsecureRequests] });
    const config = await discover('doorward-cli');
    const begin = () => openid.initiateDeviceAuthorization(config, {});
    const poll = ({ device_code }) => openid.genericGrantRequest(config, 'urn:ietf:params:oauth:grant-type:device_code', { device_code });
    const status = async ({ access_token }) => (await request(url, { headers: { authorization: `Bearer ${access_token}` } })).status;

    await assert.rejects(openid.initiateDeviceAuthorization(await discover('other'), {}), { error: 'invalid_client' });
    await assert.rejects(poll({ device_code: 'made-up' }), { error: 'invalid_grant' });
    const [approved, denied] = [await begin(), await begin()];
    await assert.rejects(poll(denied), { error: 'authorization_pending' });
    await assert.rejects(poll(denied), { error: 'slow_down' });
    const waiting = openid.pollDeviceAuthorizationGrant(config, approved);

    const page = await openTab(await startBrowser(t), approved.verification_uri);
    await signIn(page, user);
    await submit(page, 'Continue', { Code: approved.user_code.toLowerCase() });
    assert.match(await page.locator('dl').textContent(), new RegExp(`${approved.user_code}[^]*${url}[^]*127.0.0.1[^]*openid-client`));
    await follow(page, 'Allow');
    assert.equal(await heading(page), 'Your terminal is signed in');
    await page.goto(denied.verification_uri_complete);
    await follow(page, 'Deny');
    await assert.rejects(poll(denied), { error: 'access_denied' });

    const tokens = await waiting;
    await assert.rejects(poll(approved), { error: 'invalid_grant' });
    const refreshed = await openid.refreshTokenGrant(config, tokens.refresh_token);
    assert.deepEqual([await status(tokens), await status(refreshed)], [200, 200]);
    await openid.tokenRevocation(config, refreshed.refresh_token);
    assert.equal(await status(refreshed), 401);
    await assert.rejects(openid.refreshTokenGrant(config, refreshed.refresh_token), { error: 'invalid_grant' });
  });

  await t.test('an opaque token of oidc-provider is introspected', async (t) => {
    const { url, app, entry } = await startSite(t, provider, { headers: { 'x-token': '{access_token}' } });
    const token = (await new Client().signIn(url, user)).json().headers['x-token'];
    const { refresh_token } = provider.calls.findLast(({ endpoint }) => endpoint.endsWith('/token')).json();
    assert.ok(refresh_token);
    const status = async (audience, token) => {
      const settings = { ...entry, bearer: { audiences: [audience], introspect: true } };
      const site = await startSite(t, provider, { settings, upstream: app.url });
      return (await request(site.url, { headers: { authorization: `Bearer ${token}` } })).status;
    };
    assert.equal(await status(entry.client_id, token), 200);
    assert.equal(app.requests.at(-1).headers['x-forwarded-user'], `sso:${user.subject}`);
    assert.equal(await status('another', token), 401);
    assert.equal(await status(entry.client_id, `${token}x`), 401);
    assert.equal(await status(entry.client_id, refresh_token), 401);
  });
});
