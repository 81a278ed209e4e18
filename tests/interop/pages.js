// Uses the pages in Chromium, and leaves screenshots.
// Arguments: Chromium's path, the mirror's URL, the admin listener's URL, a folder for the screenshots.
const assert = require('node:assert/strict')
const { chromium } = require('playwright-core')

const screens = { desktop: { width: 1100, height: 800 }, phone: { width: 360, height: 740 } }

async function main(executablePath, mirror, admin, folder) {
  const browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic', '--no-proxy-server'] })
  const backgrounds = new Set()
  for (const [screen, viewport] of Object.entries(screens)) {
    for (const colorScheme of ['light', 'dark']) {
      const context = await browser.newContext({ viewport, colorScheme, permissions: ['clipboard-read', 'clipboard-write'] })
      const page = await context.newPage()
      const problems = []
      page.on('console', message => problems.push(message.text()))
      page.on('pageerror', error => problems.push(error.message))
      page.on('request', request => [mirror, admin].some(own => request.url().startsWith(own)) || problems.push(request.url()))

      for (const [name, url] of [['status', admin], ['setup', mirror]]) {
        await page.goto(url)
        assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= window.innerWidth), `${name} overflows on a ${screen}`)
        backgrounds.add(await page.evaluate(() => window.getComputedStyle(document.body).backgroundColor))
        await page.screenshot({ path: `${folder}/${name}-${screen}-${colorScheme}.png`, fullPage: true })
      }
      await page.getByRole('button', { name: 'Copy' }).first().click()
      await page.getByRole('button', { name: 'Copied' }).waitFor()
      assert.match(await page.evaluate(() => navigator.clipboard.readText()), /"providers\.v1" = "http/)

      await page.goto(admin)
      await page.getByRole('searchbox').fill('influxdb')
      await page.getByRole('button', { name: 'Search' }).click()
      await page.waitForURL(/q=influxdb/)
      assert.equal(await page.locator('#inventory tbody tr').count(), 1)
      assert.deepEqual(problems, [])
      await context.close()
    }
  }
  assert.equal(backgrounds.size, 2, 'light and dark look the same')
  await browser.close()
}

main(...process.argv.slice(2))
