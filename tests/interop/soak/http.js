// Requests as a load balancer would spread them: each goes to any replica.

import assert from 'node:assert/strict';

import { CookieJar } from 'tough-cookie';

import { request } from '../support/client.js';
import { Outage } from './outage.js';
import { pick } from './pick.js';

const MAX_REDIRECTS = 15;
const NAVIGATION = { accept: 'text/html', 'sec-fetch-mode': 'navigate' };

/**
 * One exchange with `replica`, or with any. A 503 is thrown as an `Outage`. So is a 502, unless the
 * request is `forbidden`, since a 502 shows that the gateway has let it pass.
 */
export async function send(world, target, { replica = pick(world.replicas), forbidden, ...options } = {}) {
  const url = new URL(target, world.url);
  if (url.origin === world.provider.issuer) return sendToProvider(url, options);

  const headers = { host: url.host, ...options.headers };
  const mayReachApp = !forbidden && !isEndpoint(url);
  let response;
  try {
    response = await request(replica.url + url.pathname + url.search, { ...options, headers });
  } catch (error) {
    // An app that stops in the middle of an answer takes the caller's connection with it.
    if (error.code !== 'ECONNRESET' || !mayReachApp) throw error;
    world.count('answers cut off');
    throw new Outage(error.message);
  }
  world.count(`answers ${response.status}`);
  if (response.status === 503 || (response.status === 502 && mayReachApp)) {
    throw new Outage(`${response.status} from ${url}`);
  }
  return { ...response, url: url.href };
}

async function sendToProvider(url, options) {
  try {
    return await request(url, options);
  } catch (error) {
    if (!['ECONNREFUSED', 'ECONNRESET', 'EPIPE'].includes(error.code)) throw error;
    throw new Outage(error.message);
  }
}

function isEndpoint(url) {
  return url.pathname.startsWith('/_auth/');
}

/** Returns the response if it has this status, and its text matches. */
export function expect(response, status, pattern = /^/) {
  const text = response.text.replace(/<(style|script)[^]*?<\/\1>/g, '');
  const what = `${response.status} from ${response.url}: ${response.headers.location ?? text}`;
  assert.ok(response.status === status && pattern.test(text), `wanted ${status} ${pattern}, got ${what}`);
  return response;
}

/** The hidden fields in a piece of HTML. */
export function hiddenFields(html) {
  const inputs = html.matchAll(/<input type="hidden" name="([^"]*)" value="([^"]*)"/g);
  return Object.fromEntries([...inputs].map(([, name, value]) => [name, unescapeHtml(value)]));
}

export function unescapeHtml(text) {
  return text.replaceAll('&quot;', '"').replaceAll('&#x2f;', '/').replaceAll('&amp;', '&');
}

/** Keeps cookies, for each host apart. */
export class Browser {
  #world;
  #jar = new CookieJar();

  constructor(world) {
    this.#world = world;
  }

  /** The `Cookie` header that this URL would get. */
  cookie(url = this.#world.url) {
    return this.#jar.getCookieStringSync(String(url));
  }

  /** One exchange, as a script would make it. */
  async send(target, options = {}) {
    const url = new URL(target, this.#world.url);
    const cookie = this.cookie(url);
    const headers = { ...(cookie && { cookie }), ...options.headers };
    const response = await send(this.#world, url, { ...options, headers });
    for (const line of response.headers['set-cookie'] ?? []) this.#jar.setCookieSync(line, url.href);
    return response;
  }

  /** A navigation. It stops at a redirect that leaves the pages of Doorward and the provider. */
  async navigate(target, options = {}) {
    for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
      const response = await this.send(target, { ...options, headers: NAVIGATION });
      if (!response.headers.location) return response;
      const next = new URL(response.headers.location, response.url);
      if (!isEndpoint(next) && next.origin !== this.#world.provider.issuer) return { ...response, next };
      [target, options] = [next, {}];
    }
    throw new Error(`a redirect loop through ${target}`);
  }
}
