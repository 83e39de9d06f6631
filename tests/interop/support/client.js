import assert from 'node:assert/strict';
import { once } from 'node:events';
import http from 'node:http';
import { text } from 'node:stream/consumers';

import { CookieJar } from 'tough-cookie';

const MAX_REDIRECTS = 15;

/** One exchange, with no cookies and no redirects. Unlike `fetch`, it adds no `Sec-Fetch-Mode`. */
export async function request(url, { form, json, method, headers } = {}) {
  const [body, type] = form
    ? [new URLSearchParams(form).toString(), 'application/x-www-form-urlencoded']
    : [JSON.stringify(json), 'application/json'];
  const outgoing = http.request(url, {
    method: method ?? (body === undefined ? 'GET' : 'POST'),
    headers: { ...(body !== undefined && { 'content-type': type }), ...headers },
    agent: false,
    signal: AbortSignal.timeout(60_000),
  });
  const [incoming] = await once(outgoing.end(body), 'response');
  const answer = await text(incoming);
  return {
    url: String(url),
    status: incoming.statusCode,
    headers: incoming.headers,
    text: answer,
    json: () => JSON.parse(answer),
  };
}

/** One visitor, who keeps cookies and can sign in without a browser. */
export class Client {
  #jar = new CookieJar();

  /** The `Cookie` header that this URL would get. */
  cookie(url) {
    return this.#jar.getCookieStringSync(String(url));
  }

  /** One exchange, as a script would make it. */
  async request(url, options = {}) {
    const cookie = this.cookie(url);
    const headers = { ...(cookie && { cookie }), ...options.headers };
    const response = await request(url, { ...options, headers });
    for (const line of response.headers['set-cookie'] ?? []) {
      this.#jar.setCookieSync(line, String(url));
    }
    return response;
  }

  /** A page navigation, with its redirects. */
  async navigate(url, options = {}) {
    for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
      const headers = { accept: 'text/html', ...options.headers };
      const response = await this.request(url, { ...options, headers });
      if (!response.headers.location) return response;
      [url, options] = [new URL(response.headers.location, url), {}];
    }
    throw new Error(`a redirect loop through ${url}`);
  }

  /** Opens `url`, which must lead to a provider's password form, and returns the page after it. */
  async signIn(url, { username, password }) {
    const page = await this.navigate(url);
    assert.match(page.text, /type="password"/, `no login form at ${page.url}:\n${page.text}`);
    const action = page.text.match(/<form[^>]* action="([^"]*)"/)[1].replaceAll('&amp;', '&').replaceAll('&#x2f;', '/');
    return this.navigate(new URL(action, page.url), { form: { username, password } });
  }
}
