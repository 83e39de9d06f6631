import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

import { chromium } from 'playwright-core';

import { LOOPBACK } from './net.js';

/** Every host below this domain is loopback to the browser, and no outside name resolves. */
export const TEST_DOMAIN = 'doorward.test';
/** A second root domain, which is loopback too. */
export const OTHER_DOMAIN = 'elsewhere.test';

const HOST_RULES = [
  `MAP *.${OTHER_DOMAIN} ${LOOPBACK}`,
  `MAP *.${TEST_DOMAIN} ${LOOPBACK}`,
  `MAP localhost ${LOOPBACK}`,
  'MAP * ~NOTFOUND',
  `EXCLUDE ${LOOPBACK}`,
];

/** A fresh Chromium, as a Playwright context with these options, until the test `t` ends. */
export async function startBrowser(t, { args = [], ...options } = {}) {
  const executablePath = process.env.PATH.split(delimiter)
    .map((folder) => join(folder, 'chromium'))
    .find(existsSync);
  if (!executablePath) throw new Error('chromium is not on PATH');
  const browser = await chromium.launch({
    executablePath,
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--no-proxy-server',
      `--host-resolver-rules=${HOST_RULES}`,
      ...args,
    ],
  });
  t.after(() => browser.close());
  return browser.newContext(options);
}

/** A new tab at this URL. */
export async function openTab(browser, url) {
  const page = await browser.newPage();
  await page.goto(url);
  return page;
}

/** Clicks the link or button with this text, and returns the response that the tab ends on. */
export function follow(page, name) {
  const role = (role) => page.getByRole(role, { name, exact: true });
  return navigation(page, () => role('link').or(role('button')).click());
}

/** Types into the fields with these labels, and then does as `follow`. */
export async function submit(page, button, fields) {
  for (const [label, value] of Object.entries(fields)) {
    await page.getByLabel(label, { exact: true }).fill(value);
  }
  return follow(page, button);
}

/** Fills in the provider's password form, and returns the response that the tab ends on. */
export async function signIn(page, { username, password }) {
  await page.bringToFront();
  await page.fill('[name=username]', username);
  await page.fill('[name=password]', password);
  return navigation(page, () => page.press('[name=password]', 'Enter'));
}

/** What the app says that it received, when the tab shows its answer. */
export async function appSaw(page) {
  return JSON.parse(await page.locator('pre').textContent());
}

export function heading(page) {
  return page.locator('h1').textContent();
}

async function navigation(page, cause) {
  const [response] = await Promise.all([page.waitForNavigation(), cause()]);
  return response;
}
