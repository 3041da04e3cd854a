import type { VNode } from 'preact';
import { useLayoutEffect, useState } from 'preact/hooks';

const THEME = 'praetor.theme';

export function ThemeSwitch(): VNode {
  const [theme, setTheme] = useState(localStorage.getItem(THEME) ?? 'system');
  useLayoutEffect(() => {
    document.documentElement.dataset.theme = theme;
    localStorage.setItem(THEME, theme);
  }, [theme]);
  return (
    <label class="theme">
      Theme
      <select value={theme} onChange={({ currentTarget }) => setTheme(currentTarget.value)}>
        <option value="system">System</option>
        <option value="light">Light</option>
        <option value="dark">Dark</option>
      </select>
    </label>
  );
}
