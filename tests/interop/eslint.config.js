import js from '@eslint/js';
import globals from 'globals';

// `npm run lint` runs this from the top of the repository.
export default [
  js.configs.recommended,
  { files: ['tests/**'], languageOptions: { globals: globals.nodeBuiltin } },
  { files: ['src/**'], languageOptions: { globals: globals.browser, sourceType: 'script' } },
];
