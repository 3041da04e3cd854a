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

const [DESKTOP, PHONE] = [
  { width: 1280, height: 800 },
  { width: 390, height: 760 },
];

/**
 * A window on an agent's console, in a browser profile of its own unless `context` gives one. Its test fails on an uncaught
 * error, a broken policy, or a request to elsewhere.
 */
export async function consoleFor(t, browser, url, given = undefined) {
  const context = given ?? (await browser.newContext({ viewport: DESKTOP }));
  const page = await context.newPage();
  page.setDefaultTimeout(Number(process.env.PATIENCE_MS ?? 30_000));
  page.on('pageerror', (error) => t.fail(`uncaught: ${error.message}`));
  page.on('console', (line) => /Content.Security|Trusted/i.test(line.text()) && t.fail(line.text()));
  page.on('request', (request) => request.url().startsWith(`${url}/`) || t.fail(`asked for ${request.url()}`));
  page.on('dialog', (dialog) => (dialog.type() === 'alert' ? t.fail('a script ran') : dialog.accept()));
  t.teardown(async () => {
    if (!t.passing())
      t.comment(
        `${page.url()}\n${await page
          .locator('main')
          .innerText()
          .then(
            (text) => text.slice(0, 1500),
            () => '',
          )}`,
      );
    await context.close();
  });
  const main = page.getByRole('main');
  const ui = {
    page,
    context,
    open: (path) => page.goto(`${url}/ui/${path}`),
    sees: (text) => main.getByText(text).first().waitFor(),
    gone: (text) => main.getByText(text).first().waitFor({ state: 'hidden' }),
    follow: (name) => page.getByRole('link', { name, exact: true }).first().click(),
    /** As `follow`, for a link that the menu has too. */
    enter: (name) => main.getByRole('link', { name, exact: true }).last().click(),
    button: (name) => main.getByRole('button', { name, exact: true }).first(),
    press: (name) => ui.button(name).click(),
    input: (label) => main.getByLabel(label, { exact: true }),
    async fill(values) {
      for (const [label, value] of Object.entries(values)) await ui.input(label).fill(value);
    },
    /** Resolves to what the dialog said. */
    async confirm(name) {
      const dialog = page.getByRole('dialog');
      const text = await dialog.innerText();
      await dialog.getByRole('button', { name, exact: true }).click();
      return text;
    },
    async choose(label, option) {
      await page.locator('summary', { hasText: label }).click();
      await page.getByRole('banner').getByRole('link', { name: option, exact: true }).click();
    },
    async logIn(secret) {
      await page
        .getByRole('banner')
        .getByRole('link', { name: /^(Log in|Token:)/ })
        .click();
      await ui.input('Token secret').fill(secret);
      await ui.press('Log in');
    },
    /**
     * Runs axe in the dark theme at a phone's width, and in the light one at a desktop's. With SCREENSHOTS set to a folder,
     * it does so in all four ways, and saves a picture of each there.
     */
    async inspect(name) {
      if (!(await page.evaluate('"axe" in window'))) await page.evaluate(axe.source);
      const others = process.env.SCREENSHOTS
        ? [
            ['light', PHONE],
            ['dark', DESKTOP],
          ]
        : [];
      for (const [colorScheme, size] of [['dark', PHONE], ...others, ['light', DESKTOP]]) {
        await Promise.all([page.emulateMedia({ colorScheme }), page.setViewportSize(size)]);
        const found =
          await page.evaluate(`axe.run({ preload: false, resultTypes: ['violations'] }).then(({ violations }) => [
          ...violations.map(({ id, nodes }) => id + ': ' + nodes[0].html),
          ...(document.documentElement.scrollWidth > innerWidth ? ['it is wider than the window'] : [])])`);
        t.same(found, [], `${name} is accessible, ${colorScheme} and ${size.width} wide`);
        if (process.env.SCREENSHOTS)
          await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}-${size.width}-${colorScheme}.png`) });
      }
    },
  };
  return ui;
}
