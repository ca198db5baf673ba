// Light or dark: the system's choice, unless the reader has made another.

const KEY = 'iaccf-theme';
const system = matchMedia('(prefers-color-scheme: dark)');
const { dataset } = document.documentElement;

export function isDark() {
  return dataset.theme ? dataset.theme === 'dark' : system.matches;
}

export function restoreTheme() {
  withStorage((storage) => {
    dataset.theme = storage.getItem(KEY) ?? '';
  });
}

/** Switching back to the system's theme follows the system again. */
export function toggleTheme() {
  const wanted = isDark() ? 'light' : 'dark';
  const choice = isDark() === system.matches ? wanted : '';
  dataset.theme = choice;
  withStorage((storage) => storage.setItem(KEY, choice));
}

/** @param {(storage: Storage) => void} use */
function withStorage(use) {
  try {
    use(localStorage);
  } catch {
    // Where storage is blocked, the choice lasts until the page is closed.
  }
}
