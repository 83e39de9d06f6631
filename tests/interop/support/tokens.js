import assert from 'node:assert/strict';

/** Makes a personal token with a `Client` that is signed in. `fields` are added to the form. */
export async function makeToken(client, url, fields = {}) {
  const page = await client.navigate(`${url}/_auth/account/tokens`);
  const form = page.text.match(/name="form" value="([^"]*)"/)?.[1];
  assert.ok(form, page.text);
  const made = await client.navigate(page.url, { form: { form, name: 'test', lifetime: 86_400, ...fields } });
  return made.text.match(/dwt_[\w-]+/)[0];
}
