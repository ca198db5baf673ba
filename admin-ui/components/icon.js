import { h } from '../lib/dom.js';

const RING = 'M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18z';
const PATHS = {
  overview: 'M3 12h4l3-7 4 14 3-7h4',
  protocol: 'M4 7h15m-3-3 3 3-3 3M20 17H5m3-3-3 3 3 3',
  actors: 'M9 3h6v6H9zM3 15h6v6H3zM15 15h6v6h-6zM12 9v3M6 15v-3h12v3',
  ledger: 'M5 3h14v18H5zM9 8h6M9 12h6M9 16h3',
  governance: 'M3 9l9-5 9 5zM6 12v5M12 12v5M18 12v5M3 20h18',
  accountability: 'M12 3l8 3v6c0 4-3 7.5-8 9-5-1.5-8-5-8-9V6zM9 12l2 2 4-4',
  ok: `${RING}M8 12.5l3 3 5-6`,
  info: `${RING}M12 11v5M12 8v.01`,
  warning: 'M12 4l9.5 16h-19zM12 10v4M12 17v.01',
  critical: `${RING}M9 9l6 6M15 9l-6 6`,
  plain: `${RING}M8 12h8`,
  upload: 'M12 15V4M8 8l4-4 4 4M4 15v5h16v-5',
  download: 'M12 4v11M8 11l4 4 4-4M4 15v5h16v-5',
  theme: `${RING}M12 3v18M12 8h4M12 12h6M12 16h4`,
};

/** @param {keyof typeof PATHS} name */
export function icon(name) {
  return h('svg', { class: 'icon', viewBox: '0 0 24 24', 'aria-hidden': 'true' }, h('path', { d: PATHS[name] }));
}
