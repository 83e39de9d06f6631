import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { text } from 'node:stream/consumers';

import Provider from 'oidc-provider';
import MemoryAdapter from 'oidc-provider/lib/adapters/memory_adapter.js';

import { serve } from './net.js';
import { startRecorder } from './recorder.js';

const HOUR = 3600;

/** npm's `oidc-provider`, with single-use refresh tokens. `keycloak.js` has the same interface. */
export async function startOidcProvider(t, { tokenSeconds = HOUR } = {}) {
  const users = new Map();
  const clients = [];
  const cookieKey = randomUUID();
  let key = signingKey();
  let provider;

  const { port } = await serve(t, (request, response) => {
    if (!request.url.startsWith('/interaction/')) return provider.callback()(request, response);
    login(provider, users, request, response).catch((error) => {
      response.writeHead(400).end(String(error));
    });
  });
  const { url: issuer, calls, stop, start } = await startRecorder(t, port);
  // Clients and keys are fixed for an instance. Logins and tokens outlive it, in the module's store.
  const reload = () => {
    provider = new Provider(issuer, configuration({ users, clients, key, cookieKey, tokenSeconds }));
  };
  reload();

  return {
    issuer,
    calls,
    /** Drops every connection and takes none until `start()`. Logins and tokens are kept. */
    stop,
    start,

    /**
     * Registers the gateway at `url`, and returns its entry for `providers`. With `publicKey` it
     * must use `private_key_jwt`. `backchannel` is `sid` or `sub`.
     */
    async addClient({ url, id = 'sso', publicKey, backchannel }) {
      const credentials = {
        client_id: randomUUID(),
        ...(!publicKey && { client_secret: randomUUID() }),
      };
      clients.push({
        ...credentials,
        grant_types: ['authorization_code', 'refresh_token'],
        redirect_uris: [`${url}/_auth/callback/${id}`],
        post_logout_redirect_uris: [`${url}/_auth/signed_out`],
        ...(publicKey && {
          token_endpoint_auth_method: 'private_key_jwt',
          jwks: { keys: [publicKey] },
        }),
        ...(backchannel && {
          backchannel_logout_uri: `${url}/_auth/backchannel_logout/${id}`,
          backchannel_logout_session_required: backchannel === 'sid',
        }),
      });
      reload();
      const scopes = ['openid', 'email', 'profile', 'offline_access'];
      return { id, type: 'oidc', issuer, scopes, ...credentials };
    },

    /** `roles` go into a claim of that name. */
    async addUser({ name = 'user', groups = [], roles = [] } = {}) {
      const username = `${name}${users.size + 1}`;
      const email = `${username}@example.com`;
      const user = {
        subject: randomUUID(),
        username,
        password: randomUUID(),
        email,
        groups,
        roles,
      };
      users.set(user.subject, { ...user });
      return user;
    },

    async removeFromGroup({ subject }, group) {
      const user = users.get(subject);
      user.groups = user.groups.filter((other) => other !== group);
    },

    async disable({ subject }) {
      users.get(subject).disabled = true;
    },

    /** Signs with a new key from now on, and withdraws the old one. */
    async rotateKeys() {
      key = signingKey();
      reload();
    },
  };
}

function configuration({ users, clients, key, cookieKey, tokenSeconds }) {
  return {
    // The default store, without its warning about production use.
    adapter: class extends MemoryAdapter {},
    clients,
    jwks: { keys: [key] },
    cookies: { keys: [cookieKey] },
    claims: {
      email: ['email', 'email_verified'],
      profile: ['preferred_username', 'groups', 'roles'],
    },
    ttl: {
      AccessToken: tokenSeconds,
      ...Object.fromEntries(
        ['Grant', 'IdToken', 'Interaction', 'RefreshToken', 'Session'].map((kind) => [kind, HOUR]),
      ),
    },
    
    rotateRefreshToken: true,
    findAccount(_, sub) {
      const { disabled, email, username, groups, roles } = users.get(sub);
      const claims = {
        sub,
        email,
        email_verified: true,
        preferred_username: username,
        groups,
        roles,
      };
      return disabled ? undefined : { accountId: sub, claims: () => claims };
    },
    
    // The pages that come with the package load fonts from the internet.
    renderError(context, error) {
      context.body = error;
    },
    features: {
      devInteractions: { enabled: false },
      backchannelLogout: { enabled: true },
      revocation: { enabled: true },
      introspection: { enabled: true },
      rpInitiatedLogout: {
        logoutSource(context, form) {
          context.body = `<!doctype html>${form}
            <button form="op.logoutForm" name="logout" value="yes">Logout</button>`;
        },
        postLogoutSuccessSource(context) {
          context.body = '<!doctype html><p>You are logged out</p>';
        },
      },
    },
  };
}

async function login(provider, users, request, response) {
  const { uid, prompt, params, session, grantId } = await provider.interactionDetails(
    request,
    response,
  );
  // The user agrees to whatever is asked for.
  if (prompt.name === 'consent') {
    const grant =
      (grantId && (await provider.Grant.find(grantId))) ??
      new provider.Grant({ clientId: params.client_id, accountId: session.accountId });
    grant.addOIDCScope(params.scope);
    const result = { consent: { grantId: await grant.save() } };
    return provider.interactionFinished(request, response, result);
  }
  const form = new URLSearchParams(await text(request));
  const user = [...users.values()].find(
    ({ username, password }) =>
      username === form.get('username') && password === form.get('password'),
  );
  if (user && !user.disabled) {
    const result = { login: { accountId: user.subject, amr: ['pwd'] } };
    return provider.interactionFinished(request, response, result);
  }
  response.writeHead(200, { 'content-type': 'text/html' }).end(`<!doctype html>
    <form method="post" action="/interaction/${uid}">
      <input name="username"> <input name="password" type="password"> <button>Sign in</button>
    </form>`);
}

function signingKey() {
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  return { ...privateKey.export({ format: 'jwk' }), kid: randomUUID() };
}
