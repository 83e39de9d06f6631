/** Someone who tries a wrong password and a used passkey answer, too seldom to reach a rate limit. */
export class Guesser {
  /** Ten wrong passwords for one name are allowed in 15 minutes. */
  static #INTERVAL = 180_000;

  pause = 1000;
  expected = ['wrong LDAP passwords refused', 'replayed passkeys refused'];
  #users;
  #due = 0;

  constructor(...users) {
    this.#users = users;
  }

  async act() {
    if (Date.now() < this.#due) return;
    this.#due = Date.now() + Guesser.#INTERVAL;
    for (const user of this.#users) await user.failToSignIn();
  }
}
