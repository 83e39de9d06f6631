import assert from 'node:assert/strict';
import { test } from 'node:test';

import { follow, heading, openTab, startBrowser, submit } from './support/browser.js';
import { setting, startProcess } from './support/process.js';
import { linkAndCode } from './support/smtp.js';
import { until } from './support/wait.js';

async function startDemo(t) {
  const demo = await startProcess(t, setting('DOORWARD_BIN'), ['demo', '--port', '0'], {
    ready: ({ stdout }) => stdout.includes('Ctrl-C'),
  });
  const [url] = demo.stdout.match(/http:\/\/localhost:\d+/);
  return { demo, url };
}

test('the demo leads from its front page to the admin page', async (t) => {
  const { demo, url } = await startDemo(t);
  assert.match(demo.stdout, /admin-area/, 'it prints the rules');

  const page = await openTab(await startBrowser(t), url);
  assert.equal(await heading(page), 'Public page');

  await follow(page, 'Admin page');
  await follow(page, 'Continue with the demo provider');
  assert.equal((await follow(page, /in no group$/)).status(), 403);

  await follow(page, 'Use another account');
  await follow(page, 'Continue with the demo provider');
  await follow(page, /admins/);
  assert.equal(page.url(), `${url}/admin`);
  assert.equal(await heading(page), 'Admin page');
  assert.match(await page.locator('dl').innerText(), /x-forwarded-roles\s+admin/i);
});

test('the demo prints a password and a mail, and both sign in', async (t) => {
  const { demo, url } = await startDemo(t);
  const [, email, password] = demo.stdout.match(/(dana@\S+), with the password (\S+)/);

  const page = await openTab(await startBrowser(t), `${url}/staff`);
  const staff = await submit(page, 'Sign in', { 'Email or username': email, Password: password });
  assert.deepEqual([staff.status(), page.url()], [200, `${url}/staff`]);
  assert.match(await page.locator('dl').innerText(), /x-forwarded-groups\s+staff/i);

  await page.context().clearCookies();
  await page.goto(`${url}/members`);
  await follow(page, /^Continue with.*email/i);
  await submit(page, 'Email me a link', { 'Email address': 'guest@example.org' });
  const [mail] = await until('a printed mail', () => demo.stdout.match(/To: guest@.*└/s));
  await page.goto(linkAndCode(mail).link);
  await follow(page, 'Sign in');
  assert.equal(page.url(), `${url}/members`);
  assert.match(await page.locator('dl').innerText(), /x-forwarded-email\s+guest@example\.org/i);
});
