import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import axe from 'axe-core';
import { chromium } from 'playwright-core';

const QUIET = ['--disable-gpu', '--disable-quic', '--disable-background-networking', '--disable-component-update'];

/** Chromium, from CHROMIUM_BIN or PATH. It stops with the test, and resolves no name. */
export async function browserFor(t) {
  const onPath = process.env.PATH.split(delimiter).map((folder) => join(folder, 'chromium'));
  const executablePath = process.env.CHROMIUM_BIN ?? onPath.find(existsSync);
  if (!executablePath) throw new Error('these tests need Chromium: put it on PATH, or set CHROMIUM_BIN');
  const args = [...QUIET, '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*'];
  const browser = await chromium.launch({ executablePath, args });
  t.teardown(() => browser.close());
  return browser;
}

/** A tab on an agent's console. Its test fails on an uncaught error, a broken policy, or a request to elsewhere. */
export async function consoleFor(t, browser, url, options = {}) {
  const context = await browser.newContext({ viewport: { width: 1280, height: 720 }, ...options });
  const page = await context.newPage();
  page.setDefaultTimeout(20_000);
  page.on('pageerror', (error) => t.fail(`uncaught: ${error.message}`));
  page.on('console', (line) => /Content.Security|Trusted/i.test(line.text()) && t.fail(line.text()));
  page.on('request', (request) => request.url().startsWith(`${url}/`) || t.fail(`asked for ${request.url()}`));
  page.on('dialog', (dialog) => (dialog.type() === 'alert' ? t.fail('a script ran') : dialog.accept()));
  t.teardown(() => context.close());
  const main = page.getByRole('main');
  return {
    page,
    open: (path) => page.goto(`${url}/ui/${path}`),
    sees: (text) => main.getByText(text).first().waitFor(),
    gone: (text) => main.getByText(text).first().waitFor({ state: 'hidden' }),
    follow: (name) => page.getByRole('link', { name, exact: true }).first().click(),
    press: (name) => main.getByRole('button', { name, exact: true }).first().click(),
    input: (label) => main.getByLabel(label, { exact: true }),
    /** Runs axe in both themes. With SCREENSHOTS set to a folder, it also saves a picture of each there. */
    async inspect(name) {
      await page.evaluate(axe.source);
      for (const colorScheme of ['dark', 'light']) {
        await page.emulateMedia({ colorScheme });
        const { violations } = await page.evaluate('axe.run({ preload: false })');
        const found = violations.map(({ id, nodes }) => `${id}: ${nodes[0].html}`);
        t.same(found, [], `${name} is accessible when ${colorScheme}`);
        if (process.env.SCREENSHOTS)
          await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}-${colorScheme}.png`) });
      }
    },
  };
}
