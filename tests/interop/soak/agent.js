import assert from 'node:assert/strict';
import { createHash, randomBytes, randomInt, randomUUID } from 'node:crypto';

import { expect, hiddenFields, send } from './http.js';
import { OFF_LIMITS, expectRefusalEverywhere } from './intruder.js';
import { TOOLS } from './mcp-server.js';
import { OAuthGrant } from './oauth-grant.js';
import { patiently } from './outage.js';
import { pick } from './pick.js';

/** The code is read from the redirect, which is never followed. */
const REDIRECT_URI = 'http://127.0.0.1/callback';
/** Over the 30 seconds in which a refresh may be repeated. */
const GRANT_AGE = 32_000;

/** An MCP client that gets a grant by the code flow, calls tools, and loses it by reusing a refresh token. */
export class Agent {
  pause = 100;
  expected = [
    ...['code flows', 'refresh tokens rotated', 'old refresh tokens refused', 'dead MCP tokens'],
    ...['tool lists', 'tool calls', 'tool calls refused'],
  ];
  #world;
  #user;
  #grant;
  #messages = 0;

  constructor(user) {
    this.#world = user.world;
    this.#user = user;
  }

  async act() {
    if (this.#grant?.age > GRANT_AGE) {
      await this.#grant.reuseOldRefreshToken();
      await this.#grant.expectDead('MCP tokens', `/mcp${OFF_LIMITS}`);
      this.#grant = undefined;
    }
    this.#grant ??= await this.#authorize();
    if (this.#grant.age === 0 || randomInt(20) === 0) await this.#grant.refresh();
    if (randomInt(4) === 0) await this.#listTools();
    else await this.#callTool(pick(TOOLS));
  }

  async recover() {
    await this.act();
    await this.#callTool('search');
  }

  async #authorize() {
    const [world, user] = [this.#world, this.#user];
    const json = { client_name: 'Soak agent', redirect_uris: [REDIRECT_URI], token_endpoint_auth_method: 'none' };
    const { client_id } = expect(await send(world, '/_auth/oauth/register', { json }), 201).json();
    const client = { client_id, redirect_uri: REDIRECT_URI, resource: `${world.url}/mcp` };
    const [verifier, state] = [randomBytes(32).toString('base64url'), randomUUID()];
    const query = new URLSearchParams({
      ...client,
      response_type: 'code',
      state,
      code_challenge: createHash('sha256').update(verifier).digest('base64url'),
      code_challenge_method: 'S256',
    });

    const browser = await user.signIn();
    const page = expect(await user.open(browser, `/_auth/oauth/authorize?${query}`), 200, /Allow access/);
    const form = { ...hiddenFields(page.text), action: 'approve' };
    const { headers } = expect(await browser.send('/_auth/oauth/authorize', { form }), 303);
    const { code, ...others } = Object.fromEntries(new URL(headers.location).searchParams);
    assert.deepEqual(others, { state, iss: world.url });
    const redemption = { ...client, grant_type: 'authorization_code', code, code_verifier: verifier };
    const grant = await OAuthGrant.redeem(world, redemption);
    world.count('code flows');

    // The token is for the MCP server alone, and outlasts the session that approved it.
    await expectRefusalEverywhere(world, OFF_LIMITS, grant.credential);
    await user.signOut(browser);
    return grant;
  }

  async #listTools() {
    const { tools } = resultOf(await this.#send('tools/list', {}));
    assert.deepEqual(tools.map(({ name }) => name), this.#user.tools);
    this.#world.count('tool lists');
  }

  async #callTool(name) {
    const forbidden = !this.#user.tools.includes(name);
    const response = await this.#send('tools/call', { name, arguments: {} }, { forbidden });
    if (forbidden) {
      expect(response, 403, /may not call this tool/);
      this.#world.count('tool calls refused');
      return;
    }
    const seen = resultOf(response).structuredContent;
    assert.deepEqual([this.#world.url + seen.url, seen.tool], [response.url, name]);
    this.#user.checkArrival(seen);
    this.#world.count('tool calls');
  }

  #send(method, params, options) {
    const json = { jsonrpc: '2.0', id: ++this.#messages, method, params };
    const headers = {
      ...this.#grant.credential,
      accept: 'application/json, text/event-stream',
      'mcp-protocol-version': '2025-11-25',
    };
    return patiently(() => send(this.#world, this.#user.urlFor('/mcp'), { ...options, json, headers }));
  }
}

/** From a JSON answer, or from an event stream with one event. */
function resultOf(response) {
  return JSON.parse(expect(response, 200).text.replace(/^data:/, '')).result;
}
