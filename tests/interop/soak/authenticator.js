import assert from 'node:assert/strict';
import { createHash, generateKeyPairSync, randomBytes, sign } from 'node:crypto';

import { hiddenFields, unescapeHtml } from './http.js';

/** The flags of WebAuthn §6.1. */
const [PRESENT, VERIFIED, HAS_KEY] = [1, 4, 64];

const sha256 = (data) => createHash('sha256').update(data).digest();
const hex = (text) => Buffer.from(text, 'hex');

/** A device with one ES256 passkey, and no attestation. */
export class Authenticator {
  #keys = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  #id = randomBytes(16);
  #signatures = 0;
  #userHandle;

  /** Does what the page's script would, and returns the `form` to post to `action`. */
  answer(page) {
    const html = page.text.split('<form').find((form) => form.includes('data-passkey="'));
    assert.ok(html, `no passkey form at ${page.url}`);
    const attribute = (name) => unescapeHtml(html.match(new RegExp(`${name}="([^"]*)"`))[1]);
    const [method, options] = [attribute('data-passkey'), JSON.parse(attribute('data-options'))];
    const { origin, hostname } = new URL(page.url);
    const client = JSON.stringify({ type: `webauthn.${method}`, challenge: options.challenge, origin });
    const response = method === 'create' ? this.#attest(hostname, options) : this.#sign(hostname, client);
    response.clientDataJSON = Buffer.from(client).toString('base64url');
    const id = this.#id.toString('base64url');
    const credential = JSON.stringify({ id, rawId: id, type: 'public-key', response, extensions: {} });
    return { action: attribute('action'), form: { ...hiddenFields(html), credential } };
  }

  #data(host, flags) {
    const counter = Buffer.alloc(4);
    counter.writeUInt32BE(this.#signatures++);
    return Buffer.concat([sha256(host), Buffer.of(flags | PRESENT | VERIFIED), counter]);
  }

  #attest(host, options) {
    this.#userHandle = options.user.id;
    const jwk = this.#keys.publicKey.export({ format: 'jwk' });
    const [x, y] = [jwk.x, jwk.y].map((text) => Buffer.from(text, 'base64url'));
    // CBOR for a COSE key: type EC2, algorithm ES256, curve P-256, and the two coordinates.
    const key = Buffer.concat([hex('a5010203262001215820'), x, hex('225820'), y]);
    const [model, idLength] = [Buffer.alloc(16), Buffer.of(0, this.#id.length)];
    const data = Buffer.concat([this.#data(host, HAS_KEY), model, idLength, this.#id, key]);
    // CBOR for { fmt: "none", attStmt: {}, authData: data }.
    const head = Buffer.from('\xa3\x63fmt\x64none\x67attStmt\xa0\x68authData\x58', 'latin1');
    return { attestationObject: Buffer.concat([head, Buffer.of(data.length), data]).toString('base64url') };
  }

  #sign(host, client) {
    const data = this.#data(host, 0);
    const signature = sign('sha256', Buffer.concat([data, sha256(client)]), this.#keys.privateKey);
    return {
      authenticatorData: data.toString('base64url'),
      signature: signature.toString('base64url'),
      userHandle: this.#userHandle,
    };
  }
}
