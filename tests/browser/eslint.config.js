// Patterns are relative to the repository's root, where `npm run lint` runs this.

import js from '@eslint/js';
import globals from 'globals';

const PARSES_MARKUP = ['innerHTML', 'outerHTML', 'insertAdjacentHTML', 'setHTMLUnsafe'];

export default [
  js.configs.recommended,
  { rules: { eqeqeq: 'error', 'no-var': 'error', 'prefer-const': 'error' } },
  {
    files: ['admin-ui/**/*.js'],
    languageOptions: { globals: globals.browser },
    rules: {
      'no-console': 'error',
      'no-restricted-properties': ['error', ...PARSES_MARKUP.map((property) => ({ property, message: 'Ledger content must stay text.' }))],
    },
  },
  {
    // Tests pass functions to the page, so they use both sets.
    files: ['tests/browser/**/*.js'],
    languageOptions: { globals: { ...globals.node, ...globals.browser } },
  },
];
