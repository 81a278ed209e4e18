// Reads a registry with cozy-client, and prints what it saw. Arguments: the registry's URL, a token.
const Registry = require('cozy-client/dist/registry').default
const StackClient = require('cozy-stack-client').default

async function main(uri, token) {
  const registry = new Registry({ client: { stackClient: new StackClient({ uri, token }) } })
  const slugs = apps => apps.map(app => app.slug)
  const seen = {
    apps: slugs(await registry.fetchApps({ channel: 'stable' })),
    konnectors: slugs(await registry.fetchApps({ channel: 'dev', type: 'konnector' })),
    maintenance: slugs(await registry.fetchAppsInMaintenance()),
    app: await registry.fetchApp('demo'),
    latest: await registry.fetchAppVersion({ slug: 'demo', channel: 'stable', version: 'latest' }),
    exact: await registry.fetchAppVersion({ slug: 'demo', version: '1.0.0' })
  }
  console.log(JSON.stringify(seen))
}

main(...process.argv.slice(2))
