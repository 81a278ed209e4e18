const { configs } = require('@eslint/js')

const globals = ['require', 'module', 'process', 'console', 'document', 'window', 'navigator']

module.exports = [
  configs.recommended,
  {
    languageOptions: {
      sourceType: 'commonjs',
      globals: Object.fromEntries(globals.map(name => [name, 'readonly']))
    }
  }
]
