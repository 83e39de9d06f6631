// A user of each provider, and how they sign in.

import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { promisify } from 'node:util';

import { setting } from '../support/process.js';
import { BASE } from '../support/slapd.js';
import { Authenticator } from './authenticator.js';
import { Browser, expect } from './http.js';
import { Outage } from './outage.js';
import { User } from './user.js';

export class OidcUser extends User {
  #password;

  static async add(world, groups = []) {
    const { username: name, subject, email, password } = await world.provider.addUser({ groups });
    const user = new OidcUser(world, { name, id: `sso:${subject}`, email, groups });
    user.#password = password;
    return user;
  }

  async signIn() {
    const browser = new Browser(this.world);
    const page = expect(await browser.navigate('/_auth/start?provider=sso'), 200);
    const action = new URL(page.text.match(/action="([^"]*)"/)[1], page.url);
    const answer = await browser.navigate(action, { form: { username: this.name, password: this.#password } });
    if (answer.status === 400 && answer.url.includes('/_auth/callback/')) {
      // The provider may go down after it has spent the code.
      this.world.count('OIDC sign-ins that failed');
      throw new Outage('the callback failed');
    }
    return signedIn(this.world, 'OIDC', browser, answer);
  }
}

export class LdapUser extends User {
  #password = randomUUID();

  static async add(world, groups = []) {
    const name = `staff${world.users.size}`;
    const [dn, email] = [`cn=${name},${BASE}`, `${name}@example.com`];
    world.directory.change(
      [`dn: ${dn}`, 'objectClass: inetOrgPerson', `sn: ${name}`, `uid: ${name}`, `mail: ${email}`],
      // A group is known by its `cn`, so each user can have entries of their own.
      ...groups.map((group) => [`dn: cn=${group},${dn}`, 'objectClass: groupOfNames', `member: ${dn}`]),
    );
    const entry = await output('ldapsearch', ['-x', '-H', world.directory.url, '-b', dn, '-s', 'base', 'entryUUID']);
    const user = new LdapUser(world, { name, id: `dir:${entry.match(/^entryUUID: (.*)/m)[1]}`, email, groups });
    world.directory.change([`dn: ${dn}`, 'changetype: modify', 'add: userPassword', `userPassword: ${user.#password}`]);
    return user;
  }

  async signIn() {
    const browser = new Browser(this.world);
    return signedIn(this.world, 'LDAP', browser, await this.#submit(browser, this.#password));
  }

  /** This counts against the limits on wrong passwords. */
  async failToSignIn() {
    expect(await this.#submit(new Browser(this.world), 'not the password'), 400, /do not match/);
    this.world.count('wrong LDAP passwords refused');
  }

  #submit(browser, password) {
    return browser.navigate('/_auth/password', { form: { username: this.name, password } });
  }
}

export class PasskeyUser extends User {
  #authenticator = new Authenticator();

  static async add(world, groups = []) {
    const name = `local${world.users.size}`;
    const email = `${name}@example.com`;
    const env = { SESSION_SECRET: 'a secret that these commands never use' };
    const users = (...args) => output(setting('DOORWARD_BIN'), ['-c', world.replicas[0].file, 'users', ...args], { env });
    const invitation = await users('invite', email, ...groups.flatMap((group) => ['--group', group]));
    const { user: id } = JSON.parse(await users('list', '--json')).find((listed) => listed.email === email);
    const user = new PasskeyUser(world, { name, id, email, groups });

    const browser = new Browser(world);
    const { action, form } = user.#authenticator.answer(await browser.navigate(invitation.trim()));
    expect(await browser.navigate(action, { form }), 303);
    return user;
  }

  async signIn() {
    const { browser, answer } = await this.trySignIn();
    return signedIn(this.world, 'passkey', browser, answer);
  }

  async trySignIn() {
    const browser = new Browser(this.world);
    const page = expect(await browser.navigate('/_auth/sign_in'), 200);
    const { action, form } = this.#authenticator.answer(page);
    return { browser, action, form, answer: await browser.navigate(action, { form }) };
  }

  /** Sends a passkey's answer twice. This counts against the limit on wrong passkeys. */
  async failToSignIn() {
    const { browser, action, form, answer } = await this.trySignIn();
    expect(answer, 303);
    await this.signOut(browser);
    expect(await browser.navigate(action, { form }), 400, /passkey was not accepted/);
    this.world.count('replayed passkeys refused');
  }
}

function signedIn(world, method, browser, answer) {
  if (!answer.next) expect(answer, 303);
  assert.match(browser.cookie(), /doorward=t1\./);
  world.count(`${method} sign-ins`);
  return browser;
}

async function output(command, args, options) {
  return (await promisify(execFile)(command, args, options)).stdout;
}
