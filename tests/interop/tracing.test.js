// OpenTelemetry traces, read by a receiver that is built on PyPI's opentelemetry-proto.

import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';

import { Client, request } from './support/client.js';
import { startGateway } from './support/gateway.js';
import { LOOPBACK, freePort, isListening, serve } from './support/net.js';
import { startOidcProvider } from './support/oidc-provider.js';
import { startProcess } from './support/process.js';
import { startSite } from './support/site.js';
import { sleep, until } from './support/wait.js';

const TRACE = '4bf92f3577b34da6a3ce929d0e0e4736';
const PARENT = '00f067aa0ba902b7';
const SOON = { OTEL_BSP_SCHEDULE_DELAY: '100' };

async function startReceiver(t, port) {
  port ??= await freePort();
  const script = join(import.meta.dirname, 'support/otlp_receiver.py');
  const program = await startProcess(t, 'python3', [script, port], { ready: () => isListening(port) });
  const spans = () => program.stdout.split('\n').slice(0, -1).map((line) => JSON.parse(line));
  const forPath = (path) => until(`the span of ${path}`, () => spans().find(({ attributes }) => attributes['url.path'] === path));
  return { url: `http://${LOOPBACK}:${port}`, spans, forPath };
}

test('tracing', async (t) => {
  const provider = await startOidcProvider(t);
  const { yaml, app } = await startSite(t, provider, { routes: [{ path: '/**', allow: 'anyone' }] });
  const start = (t, more, env) => startGateway(t, yaml + more, { env: { ...SOON, ...env } });

  await t.test('a request has a span, with children for the app, the refresh and the store', async (t) => {
    const receiver = await startReceiver(t);
    const site = await startSite(t, provider, {
      tracing: { otlp: receiver.url },
      session: { store: 'sqlite:s.db' },
      settings: { refresh_interval: '1s' },
    });
    const client = new Client();
    await client.signIn(site.url, await provider.addUser());
    await sleep(1100);
    const headers = { traceparent: `00-${TRACE}-${PARENT}-01`, tracestate: 'a=hush', authorization: 'Bearer hush' };
    const seen = (await client.request(`${site.url}/page;jsessionid=hush?code=hush`, { headers })).json().headers;
    await client.request(`${site.url}/admin/a`, { method: 'PURGE' });
    site.app.stop();
    await client.request(`${site.url}/down`);
    // What is still waiting is sent when the gateway stops.
    await site.gateway.stop();

    const server = await receiver.forPath('/page');
    const childrenOf = ({ id }, name) => receiver.spans().filter((span) => span.parent === id && span.name === name);
    assert.deepEqual(
      [server.name, server.kind, server.trace, server.parent, server.path, server.resource['service.name']],
      ['GET /**', 'SPAN_KIND_SERVER', TRACE, PARENT, '/v1/traces', 'doorward'],
    );
    assert.deepEqual(server.attributes, {
      'http.request.method': 'GET',
      'http.route': '/**',
      'http.response.status_code': 200,
      'url.path': '/page',
      'url.scheme': 'http',
      'server.address': LOOPBACK,
      'client.address': LOOPBACK,
      'doorward.decision': 'allow',
      'doorward.rule': 'signed-in',
      'doorward.request_id': seen['x-request-id'],
    });
    const [[toApp], [refresh]] = [childrenOf(server, 'GET'), childrenOf(server, 'refresh')];
    assert.deepEqual([toApp.kind, seen.traceparent, seen.tracestate], ['SPAN_KIND_CLIENT', `00-${TRACE}-${toApp.id}-01`, 'a=hush']);
    for (const parent of [server, refresh]) assert.equal(childrenOf(parent, 'store')[0].attributes['db.system.name'], 'sqlite');

    const [denied, down] = [await receiver.forPath('/admin/a'), await receiver.forPath('/down')];
    assert.deepEqual([denied.name, denied.attributes['doorward.decision'], denied.parent, denied.failed], ['HTTP /admin/**', 'deny', '', false]);
    assert.deepEqual([down.failed, childrenOf(down, 'GET')[0].attributes['error.type']], [true, 'bad_gateway']);

    const tokens = provider.calls.filter(({ endpoint }) => endpoint.endsWith('/token')).flatMap(({ json }) => [json().access_token, json().refresh_token]);
    const secrets = ['hush', 'code=', 'state=', client.cookie(site.url).split('=').at(-1), ...tokens];
    assert.ok(await receiver.forPath('/_auth/callback/sso'));
    for (const { whole } of receiver.spans()) assert.ok(secrets.every((secret) => !whole.includes(secret)), whole);
  });

  await t.test('a trace that is not sampled is passed on as such, and a parent decides for its own', async (t) => {
    const receiver = await startReceiver(t);
    const gateway = await start(t, `tracing: { otlp: "${receiver.url}", sample: 0 }`);
    const seen = async (path, headers) => (await request(gateway.url + path, { headers })).json().headers;
    const alone = await seen('/a', { traceparent: 'nonsense', tracestate: 'a=b' });
    assert.match(alone.traceparent, /^00-[0-9a-f]{32}-[0-9a-f]{16}-00$/);
    assert.equal(alone.tracestate, undefined);
    await seen('/b', { traceparent: `00-${TRACE}-${PARENT}-01` });
    await receiver.forPath('/b');
    assert.ok(receiver.spans().every(({ trace }) => trace === TRACE));
  });

  await t.test('the OTEL_* variables work without the config', async (t) => {
    const receiver = await startReceiver(t);
    const env = { OTEL_EXPORTER_OTLP_ENDPOINT: receiver.url, OTEL_SERVICE_NAME: 'gate', OTEL_EXPORTER_OTLP_HEADERS: 'x-key=k' };
    await request(`${(await start(t, '', env)).url}/on`);
    const span = await receiver.forPath('/on');
    assert.deepEqual([span.resource['service.name'], span.key, span.path], ['gate', 'k', '/v1/traces']);
    for (const off of [{ OTEL_SDK_DISABLED: 'true' }, { OTEL_TRACES_EXPORTER: 'none' }, { OTEL_EXPORTER_OTLP_PROTOCOL: 'grpc' }, { OTEL_EXPORTER_OTLP_ENDPOINT: 'no url' }]) {
      await request((await start(t, '', { ...env, ...off })).url);
      assert.equal(app.requests.at(-1).headers.traceparent, undefined);
    }
  });

  await t.test('a collector that hangs or is down holds up no request, and gets spans again when it is back', async (t) => {
    let posts = 0;
    const hanging = await serve(t, () => posts++);
    const gateway = await start(t, `tracing: { otlp: "${hanging.url}" }`, { OTEL_BSP_MAX_QUEUE_SIZE: '16', OTEL_BSP_MAX_EXPORT_BATCH_SIZE: '8' });
    await until('an export to hang', async () => (await request(gateway.url)) && posts > 0);
    for (let n = 0; n < 100; n++) assert.equal((await request(gateway.url)).status, 200);
    assert.equal(posts, 1, 'they were answered while the first export was still waiting');
    hanging.stop();
    await gateway.logged({ message: /spans cannot be sent/ });
    const receiver = await startReceiver(t, hanging.port);
    await until('spans to arrive', async () => (await request(gateway.url)) && receiver.spans().length > 0);
  });
});
