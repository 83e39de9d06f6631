// Real apps behind the recipes of docs/apps.md, whose code blocks configure both the gateway and
// the app. `tests/interop/run --recipes` starts it.

import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { on, once } from 'node:events';
import { appendFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';

import { WebSocket } from 'ws';
import YAML from 'yaml';

import { Client, request } from './support/client.js';
import { runToEnd } from './support/fleet.js';
import { LOOPBACK, freePort, isListening } from './support/net.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { startPostgres } from './support/postgres.js';
import { setting, startProcess, tempDir } from './support/process.js';
import { startSite } from './support/site.js';
import { makeToken } from './support/tokens.js';

const PAGE = readFileSync(new URL('../../docs/apps.md', import.meta.url), 'utf8');
/** The site's name on that page. */
const HOST = 'app.example.com';
const START_TIMEOUT = 120_000;

/** The code blocks in this language under a heading of the page. */
function blocks(heading, language) {
  const section = PAGE.split(/^## /m).find((text) => text.startsWith(`${heading}\n`));
  assert.ok(section, `docs/apps.md has no section ${heading}`);
  const fences = section.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\`$`, 'gms'));
  const found = [...fences].map(([, code]) => code);
  assert.ok(found.length, `${heading} has no ${language} block`);
  return found;
}

/** Puts this run's addresses and folders in place of the page's, each of which must be there. */
function localize(text, replacements) {
  for (const [printed, actual] of Object.entries(replacements)) {
    assert.ok(text.includes(printed), `${printed} is not in:\n${text}`);
    text = text.replaceAll(printed, actual);
  }
  return text;
}

function gatewayKeys(heading, replacements) {
  return YAML.parse(localize(blocks(heading, 'yaml')[0], replacements));
}

/** A new user of the provider, with a `client` that is signed in to the gateway. */
async function signedInUser(provider, url, groups = []) {
  const [user, client] = [await provider.addUser({ groups }), new Client()];
  const page = await client.signIn(`${url}/_auth/account`, user);
  assert.equal(page.status, 200, page.text);
  return { ...user, client };
}

/** The header that the recipes read, spellings that a server may take for it, and its relatives. */
function forged({ email }) {
  const names = [
    ...['X-Forwarded-Email', 'X_Forwarded_Email', 'X.Forwarded.Email', 'Http-X-Forwarded-Email'],
    ...['X-Forwarded-User', 'Remote-User'],
  ];
  return { ...Object.fromEntries(names.map((name) => [name, email])), 'X-Forwarded-Groups': 'notebooks,developers' };
}

/** A visitor gets the gateway's 401 or its provider's form, whoever they claim to be. */
async function assertClosed(url, paths, victim) {
  for (const headers of [{}, forged(victim)]) {
    for (const path of paths) {
      const answer = await request(url + path, { headers });
      assert.deepEqual([path, answer.status, answer.json().error], [path, 401, 'unauthenticated']);
    }
    const page = await new Client().navigate(url + paths[0], { headers: { ...headers, 'user-agent': 'Mozilla/5.0' } });
    assert.match(page.url, /\/interaction\//);
  }
}

async function mustRun(command, args, options) {
  const { code, stdout, stderr } = await runToEnd(command, args, options);
  assert.equal(code, 0, `${command} ${args.join(' ')}:\n${stdout}${stderr}`);
  return stdout;
}

function pythonProgram(name) {
  return join(setting('RECIPES_VENV'), 'bin', name);
}

/** Runs code in a Jupyter kernel, and returns the text of its result. */
async function runCell(socket, code) {
  const header = { msg_id: randomUUID(), msg_type: 'execute_request', session: randomUUID(), username: '', version: '5.3' };
  const messages = on(socket, 'message', { signal: AbortSignal.timeout(START_TIMEOUT) });
  socket.send(JSON.stringify({ channel: 'shell', header, parent_header: {}, metadata: {}, content: { code, silent: false } }));
  for await (const [data] of messages) {
    const { msg_type, parent_header, content } = JSON.parse(data);
    if (parent_header.msg_id !== header.msg_id) continue;
    assert.notEqual(msg_type, 'error', content.evalue);
    if (msg_type === 'execute_result') return content.data['text/plain'];
  }
}

test('Jupyter', async (t) => {
  const home = tempDir();
  const socketPath = join(home, 'jupyter.sock');
  const local = { '/run/jupyter/jupyter.sock': socketPath };
  const config = join(home, 'jupyter_server_config.py');
  writeFileSync(config, localize(blocks('Jupyter', 'python')[0], local));
  await startProcess(t, pythonProgram('jupyter-lab'), ['--no-browser', '--allow-root'], {
    cwd: home,
    env: { PATH: process.env.PATH, HOME: home, JUPYTER_CONFIG_DIR: home },
    ready: ({ stderr }) => stderr.includes('is running at') && existsSync(socketPath),
    timeout: START_TIMEOUT,
  });
  const provider = await startOidcProvider(t);
  const { url } = await startSite(t, provider, gatewayKeys('Jupyter', local));
  const ana = await signedInUser(provider, url, ['notebooks']);
  const outsider = await signedInUser(provider, url);
  const nameOf = async (headers) => (await ana.client.request(`${url}/api/me`, { headers })).json().identity.username;

  const lab = await ana.client.navigate(`${url}/lab`);
  const xsrf = ana.client.cookie(url).match(/_xsrf=([^;]+)/)[1];
  const kernel = await ana.client.request(`${url}/api/kernels`, { json: {}, headers: { 'x-xsrftoken': xsrf } });
  assert.equal(kernel.status, 201, kernel.text);
  const connect = async (headers) => {
    const socket = new WebSocket(`${url.replace('http', 'ws')}/api/kernels/${kernel.json().id}/channels`, { origin: url, headers });
    await once(socket, 'open');
    return socket;
  };

  await t.test('a member is themselves in JupyterLab, and runs a cell', async (t) => {
    assert.match(lab.text, /<title>JupyterLab</);
    assert.equal(await nameOf(), ana.email);
    const socket = await connect({ cookie: ana.client.cookie(url) });
    t.after(() => socket.terminate());
    assert.equal(await runCell(socket, '6 * 7'), '42');
  });

  await t.test('only the listed host name is served', async () => {
    assert.equal(await nameOf({ host: HOST }), ana.email);
    assert.equal((await ana.client.request(`${url}/api/me`, { headers: { host: 'other.example.com' } })).status, 403);
  });

  await t.test('a visitor is refused, with forged headers too', async () => {
    await assertClosed(url, ['/lab', '/api', '/api/me', '/api/contents', '/api/kernels', '/login'], ana);
    await assert.rejects(connect({}), /401/);
    await assert.rejects(connect(forged(ana)), /401/);
  });

  await t.test('a user cannot forge a group or another name', async () => {
    await assert.rejects(connect({ cookie: outsider.client.cookie(url), ...forged(ana) }), /403/);
    assert.equal(await nameOf(forged(outsider)), ana.email);
  });
});

/** Every path says who the user is. A POST must pass the CSRF check first. */
const DJANGO_URLS = `
from django.http import JsonResponse
from django.middleware.csrf import get_token
from django.urls import re_path


def whoami(request):
    user = request.user.get_username() if request.user.is_authenticated else None
    return JsonResponse({"user": user, "csrf": get_token(request)})


urlpatterns = [re_path("", whoami)]
`;

const DJANGO_SERVERS = {
  gunicorn: (port) => ['--bind', `${LOOPBACK}:${port}`, 'mysite.wsgi'],
  uvicorn: (port) => ['--host', LOOPBACK, '--port', port, 'mysite.asgi:application'],
};

for (const [server, argsFor] of Object.entries(DJANGO_SERVERS)) {
  test(`Django under ${server}`, async (t) => {
    const [project, port] = [tempDir(), await freePort()];
    const options = { cwd: project, env: { PATH: process.env.PATH, HOME: project } };
    const [middleware, settings] = blocks('Django', 'python');
    await mustRun(pythonProgram('django-admin'), ['startproject', 'mysite', '.'], options);
    writeFileSync(join(project, 'mysite/doorward.py'), middleware);
    writeFileSync(join(project, 'mysite/urls.py'), DJANGO_URLS);
    appendFileSync(join(project, 'mysite/settings.py'), localize(settings, { [HOST]: LOOPBACK }));
    await mustRun(pythonProgram('python'), ['manage.py', 'migrate'], options);
    await startProcess(t, pythonProgram(server), argsFor(port), { ...options, ready: () => isListening(port), timeout: START_TIMEOUT });
    const provider = await startOidcProvider(t);
    const { url } = await startSite(t, provider, gatewayKeys('Django', { ':8000': `:${port}` }));
    const [ana, ben] = [await signedInUser(provider, url), await signedInUser(provider, url)];
    const userAt = async (path, headers) => (await request(url + path, { headers })).json().user;

    await t.test('a signed-in user is request.user, and can send a form', async () => {
      const { user, csrf } = (await ana.client.request(`${url}/notes`)).json();
      assert.equal(user, ana.email);
      const post = (form) => ana.client.request(`${url}/notes`, { form, headers: { origin: url } });
      assert.equal((await post({ csrfmiddlewaretoken: csrf })).json().user, ana.email);
      assert.equal((await post({})).status, 403);
    });

    await t.test('a visitor is refused, with forged headers too', () => assertClosed(url, ['/notes', '/admin/'], ana));

    await t.test('forged headers name nobody on the open path, and nobody else for a user', async () => {
      assert.equal(await userAt('/public/page', { cookie: ana.client.cookie(url) }), ana.email);
      assert.equal(await userAt('/public/page', forged(ana)), null);
      assert.equal(await userAt('/notes', { cookie: ben.client.cookie(url), ...forged(ana) }), ben.email);
    });

    await t.test("Django's session follows the gateway's", async () => {
      const anasSession = async () => {
        assert.equal((await ana.client.request(`${url}/notes`)).json().user, ana.email);
        return ana.client.cookie(url).match(/sessionid=\w+/)[0];
      };
      assert.equal(await userAt('/public/page', { cookie: await anasSession() }), null);
      assert.equal(await userAt('/notes', { cookie: `${ben.client.cookie(url)}; ${await anasSession()}` }), ben.email);
    });
  });
}

test('Miniflux', async (t) => {
  const [database, provider, port] = await Promise.all([startPostgres(t), startOidcProvider(t), freePort()]);
  const local = { ':8080': `:${port}` };
  const keys = gatewayKeys('Miniflux', local);
  const { url } = await startSite(t, provider, keys);
  const lines = localize(blocks('Miniflux', 'sh')[0], { ...local, [`https://${HOST}`]: url }).trim().split('\n');
  const admin = { ADMIN_USERNAME: 'admin', ADMIN_PASSWORD: randomUUID() };
  await startProcess(t, setting('MINIFLUX_BIN'), [], {
    env: {
      ...Object.fromEntries(lines.map((line) => line.split('='))),
      ...{ DATABASE_URL: database.url, RUN_MIGRATIONS: '1', CREATE_ADMIN: '1', ...admin },
    },
    ready: () => isListening(port),
    timeout: START_TIMEOUT,
  });
  const [ana, ben] = [await signedInUser(provider, url), await signedInUser(provider, url)];
  const nameOn = (keysPage) => keysPage.text.match(/Username = <strong>([^<]+)</)?.[1];
  const makeKey = async ({ client }) => {
    const csrf = (await client.navigate(`${url}/keys/create`)).text.match(/name="csrf" value="([^"]+)"/)[1];
    const made = await client.navigate(`${url}/keys/save`, { form: { csrf, description: randomUUID() } });
    return { 'x-auth-token': made.text.match(/<\/strong> = <code>([^<]+)</)[1] };
  };

  await t.test('a signed-in user gets an account, and its key works on the open path', async () => {
    assert.equal((await ana.client.navigate(url)).url, `${url}/unread`);
    const headers = await makeKey(ana);
    assert.equal((await request(`${url}/v1/me`, { headers })).json().username, ana.email);
    assert.equal((await request(`${url}/v1/categories`, { headers, json: { title: 'Gardening' } })).status, 201);
    assert.match((await ana.client.navigate(`${url}/categories`)).text, /Gardening/);
  });

  await t.test('a visitor is refused, with forged headers too', () =>
    assertClosed(url, ['/', '/unread', '/keys', '/shares', '/metrics'], ana),
  );

  await t.test('the APIs take no forged header, wrong key or password', async () => {
    const password = `Basic ${btoa(`${admin.ADMIN_USERNAME}:${admin.ADMIN_PASSWORD}`)}`;
    for (const headers of [forged(ana), { 'x-auth-token': 'wrong' }, { authorization: password }]) {
      const answer = await request(`${url}/v1/me`, { headers });
      assert.deepEqual([answer.status, answer.json()], [401, { error_message: 'access unauthorized' }]);
    }
    const headers = forged(ana);
    assert.equal((await request(`${url}/fever/?api`, { headers })).json().auth, 0);
    assert.equal((await request(`${url}/reader/api/0/user-info`, { headers })).status, 401);
    assert.equal((await request(`${url}/accounts/ClientLogin`, { headers, form: { Email: ana.email } })).status, 401);
  });

  await t.test('every open path reaches Miniflux, and none starts a session from forged headers', async () => {
    const sessions = () => database.query('SELECT count(*) FROM web_sessions WHERE user_id IS NOT NULL');
    const before = await sessions();
    assert.notEqual(before, '0');
    const paths = keys.routes.filter(({ allow }) => allow === 'anyone').map(({ path }) => path.replace(/\*+/, 'x'));
    assert.ok(paths.includes('/healthcheck'));
    for (const path of paths) {
      assert.doesNotMatch((await request(url + path, { headers: forged(ana) })).text, /"unauthenticated"/, path);
    }
    assert.equal(await sessions(), before);
  });

  await t.test('a user cannot forge another name', async () => {
    await ben.client.navigate(url, { headers: forged(ana) });
    assert.equal((await request(`${url}/v1/me`, { headers: await makeKey(ben) })).json().username, ben.email);
  });

  await t.test("Miniflux's session outlasts a change of user, as the page warns", async () => {
    const cookies = ({ client }) => client.cookie(url).split('; ');
    const isMiniflux = (cookie) => cookie.startsWith('Miniflux');
    const cookie = [...cookies(ana).filter(isMiniflux), ...cookies(ben).filter((one) => !isMiniflux(one))].join('; ');
    assert.equal(nameOn(await request(`${url}/keys`, { headers: { cookie } })), ana.email);
  });

  await t.test('a user can take a free name but not a used one, as the page warns', async () => {
    const headers = await makeKey(ben);
    const { id } = (await request(`${url}/v1/me`, { headers })).json();
    const rename = (username) => request(`${url}/v1/users/${id}`, { method: 'PUT', headers, json: { username } });
    assert.equal((await rename(ana.email)).status, 400);
    assert.equal((await rename('newcomer@example.com')).json().username, 'newcomer@example.com');
  });
});

/** The recipe's nginx, and an fcgiwrap for it. Both run as this user, who owns `root`. */
async function startGitServer(t, root, port) {
  const folder = tempDir();
  const [socketPath, file] = [join(folder, 'fcgiwrap.sock'), join(folder, 'nginx.conf')];
  const env = { PATH: process.env.PATH };
  await startProcess(t, 'fcgiwrap', ['-s', `unix:${socketPath}`], { env, ready: () => existsSync(socketPath) });
  const server = localize(blocks('git', 'nginx')[0], { ':8081': `:${port}`, '/srv/git': root, '/run/fcgiwrap.socket': socketPath });
  const temp = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${folder}/${kind};`);
  const main = `daemon off; master_process off; user ${userInfo().username}; pid ${folder}/pid; events {}`;
  writeFileSync(file, `${main}\nhttp { access_log off; ${temp.join(' ')}\n${server}}`);
  await startProcess(t, 'nginx', ['-p', folder, '-e', 'stderr', '-c', file], { env, ready: () => isListening(port) });
}

test('git', async (t) => {
  const [root, home, port] = [tempDir(), tempDir(), await freePort()];
  const env = { PATH: process.env.PATH, HOME: home, GIT_TERMINAL_PROMPT: '0', GIT_CONFIG_NOSYSTEM: '1' };
  writeFileSync(join(home, '.gitconfig'), '[user]\nname = a\nemail = a@example.com\n[init]\ndefaultBranch = main\n');
  const git = (...args) => mustRun('git', args, { cwd: home, env });
  const pushers = join(root, 'pushers');
  mkdirSync(join(root, 'team'));
  for (const name of ['site.git', 'public.git', 'team/nested.git']) await git('init', '--bare', join(root, name));
  // http-backend sets the committer to its own reading of REMOTE_USER, which differs from the shell's if there are two.
  writeFileSync(join(root, 'site.git/hooks/post-receive'), `#!/bin/sh\necho "$REMOTE_USER $GIT_COMMITTER_NAME" >>'${pushers}'\n`, { mode: 0o755 });
  await startGitServer(t, root, port);

  const keys = gatewayKeys('git', { ':8081': `:${port}` });
  // What the page says to add for a public repository.
  keys.routes.unshift(...['info/refs', 'git-upload-pack'].map((end) => ({ path: `/public.git/${end}`, allow: 'anyone' })));
  const provider = await startOidcProvider(t);
  const { url } = await startSite(t, provider, keys);
  const [ana, ben] = [await signedInUser(provider, url, ['developers']), await signedInUser(provider, url)];
  const [anasToken, bensToken] = [await makeToken(ana.client, url), await makeToken(ben.client, url)];
  const remote = (token, name = 'site.git') => `${url.replace('//', `//me:${token}@`)}/${name}`;
  const claiming = (user) => Object.entries(forged(user)).flatMap(([name, value]) => ['-c', `http.extraHeader=${name}: ${value}`]);
  const push = (to, branch, config = []) => git(...config, '-C', 'ana', 'push', to, `HEAD:refs/heads/${branch}`);
  const branches = (name) => git('-C', join(root, name), 'branch', '--format=%(refname:short)');

  await t.test('a developer clones and pushes, and the hook knows who did', async () => {
    await git('clone', remote(anasToken), 'ana');
    // More than git's buffer of 1 MiB, so that the push is sent in chunks.
    const content = Array.from({ length: 120_000 }, () => randomUUID()).join('\n');
    writeFileSync(join(home, 'ana/data'), content);
    await git('-C', 'ana', 'add', '.');
    await git('-C', 'ana', 'commit', '-m', 'First');
    await push(remote(anasToken), 'main', claiming(ben));
    assert.equal(readFileSync(pushers, 'utf8'), `${ana.email} ${ana.email}\n`);
    await git('clone', remote(bensToken), 'ben');
    assert.ok(readFileSync(join(home, 'ben/data'), 'utf8') === content);
  });

  await t.test('a Basic user name does not reach the hook', async () => {
    const headers = [`X-Doorward-Token: ${anasToken}`, `Authorization: Basic ${btoa(`${ben.email}:x`)}`];
    writeFileSync(pushers, '');
    await push(`${url}/site.git`, 'second', headers.flatMap((header) => ['-c', `http.extraHeader=${header}`]));
    assert.equal(readFileSync(pushers, 'utf8'), `${ana.email} ${ana.email}\n`);
  });

  await t.test('nobody else pushes, whoever they claim to be, and nor does a read-only token', async () => {
    await assert.rejects(push(remote(bensToken), 'other', claiming(ana)), /403/);
    await assert.rejects(push(remote(bensToken, 'team/nested.git'), 'other'), /not found/);
    await assert.rejects(push(remote(await makeToken(ana.client, url, { read_only: 'on' })), 'other'), /403/);
    assert.equal(await branches('site.git'), 'main\nsecond\n');
  });

  await t.test('a visitor is refused, with forged headers too', async () => {
    await assertClosed(url, ['/site.git/info/refs?service=git-upload-pack', '/site.git/HEAD'], ana);
    await assert.rejects(git(...claiming(ana), 'clone', `${url}/site.git`, 'visitor'), /could not read Username/);
    await assert.rejects(git('clone', remote(`${anasToken}x`), 'visitor'), /Authentication failed/);
  });

  await t.test('a visitor clones a public repository and cannot push to it, while a developer can', async () => {
    await assert.rejects(push(`${url}/public.git`, 'other', claiming(ana)), /403/);
    await push(`${url}/public.git`, 'main', ['-c', `http.extraHeader=X-Doorward-Token: ${anasToken}`]);
    assert.equal(await branches('public.git'), 'main\n');
    await git('clone', `${url}/public.git`, 'public');
    assert.ok(existsSync(join(home, 'public/data')));
  });
});
