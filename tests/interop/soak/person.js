import assert from 'node:assert/strict';
import { randomInt, randomUUID } from 'node:crypto';
import { once } from 'node:events';

import { WebSocket } from 'ws';

import { expectDead } from './intruder.js';
import { Outage } from './outage.js';
import { pick } from './pick.js';

/** Someone who signs in, browses, chats and signs out, and checks each answer. */
export class Person {
  pause = 50;
  expected = ['socket messages', 'dead cookies'];
  #world;
  #user;
  #stay;
  #browser;
  #socket;

  /** A session lasts for `stay` steps on average. */
  constructor(user, stay) {
    this.#world = user.world;
    this.#user = user;
    this.#stay = stay;
  }

  async act() {
    if (!this.#browser) await this.#get('/page');
    else if (randomInt(this.#stay) === 0) await this.#signOut();
    else if (randomInt(5) === 0) await this.#chat();
    else await this.#get(pick(['/page', '/page', '/public', '/admin/page']));
  }

  recover() {
    return this.#get('/page');
  }

  leave() {
    this.#socket?.terminate();
  }

  async #signOut() {
    const cookie = this.#browser.cookie();
    await this.#user.signOut(this.#browser);
    this.#browser = undefined;
    await expectDead(this.#world, 'cookies', { cookie });
  }

  async #get(path) {
    this.#browser ??= await this.#user.signIn();
    try {
      await this.#user.get({ cookie: this.#browser.cookie() }, path);
    } catch (error) {
      // `get` waits out every other outage, so the session is lost.
      if (error instanceof Outage) this.#browser = undefined;
      throw error;
    }
  }

  async #chat() {
    if (this.#socket?.readyState !== WebSocket.OPEN) return this.#openSocket();
    const [socket, nonce] = [this.#socket, randomUUID()];
    socket.send(nonce);
    const reply = await new Promise((resolve) => {
      socket.onmessage = ({ data }) => resolve(data);
      socket.onclose = () => resolve();
    });
    if (reply === undefined) return;
    assert.equal(reply, `${this.#user.id} ${nonce}`);
    this.#world.count('socket messages');
    // Some end well, some abruptly, and the rest are left to a sign-out or a restart.
    if (randomInt(10) === 0) socket[pick(['close', 'terminate'])]();
  }

  async #openSocket() {
    const { replicas, url, count } = this.#world;
    const headers = { host: new URL(url).host, cookie: this.#browser.cookie() };
    this.#socket = new WebSocket(`${pick(replicas).url}/chat`, { headers }).on('error', () => {});
    try {
      await once(this.#socket, 'open');
      count('sockets');
    } catch (error) {
      // The next page finds out whether a 401 is a lost session.
      if (error.code !== 'ECONNRESET' && !/response: (401|502|503)/.test(error.message)) throw error;
    }
  }
}
