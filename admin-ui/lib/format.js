// Numbers, times and ledger text, for people.

const NUMBER = new Intl.NumberFormat('en', { maximumFractionDigits: 1 });
const COMPACT = new Intl.NumberFormat('en', { notation: 'compact' });
const CLOCK = new Intl.DateTimeFormat('en-GB', { timeStyle: 'medium' });
const MOMENT = new Intl.DateTimeFormat('en-GB', { dateStyle: 'medium', timeStyle: 'long' });
const LIST = new Intl.ListFormat('en-GB');
const JSON_TOKEN = /"(?:[^"\\]|\\.)*"|\{\s*\}|\[\s*\]|[{}[\],:]|[^\s"{}[\],:]+/g;
const MAX_INDENTED_CHARACTERS = 20_000;
const MAX_INDENT = 12;

export const NONE = '–';

/** @param {number | null | undefined} value */
export const number = (value) => (value === null || value === undefined ? NONE : NUMBER.format(value));
/** @param {number} value */
export const compact = (value) => COMPACT.format(value);
/** @param {number} share */
export const percent = (share) => `${Math.round(share * 100)}%`;
/** @param {number} count @param {string} one @param {string} [many] */
export const plural = (count, one, many = `${one}s`) => `${number(count)} ${count === 1 ? one : many}`;
/** @param {string[]} names */
export const list = (names) => LIST.format(names) || 'nobody';
/** @param {string} text */
export const capitalize = (text) => text.charAt(0).toUpperCase() + text.slice(1);
/** @param {string} name An identifier such as `ledger_writer`. */
export const words = (name) => capitalize(name.replaceAll('_', ' '));
/** @param {number} time */
export const clock = (time) => date(CLOCK, time);
/** @param {number} time */
export const moment = (time) => date(MOMENT, time);

/** A forged receipt can claim a time that no `Date` holds. @param {Intl.DateTimeFormat} format @param {number} time */
function date(format, time) {
  return Number.isNaN(new Date(time).getTime()) ? `${time} ms` : format.format(time);
}

/** @param {number} milliseconds */
export function duration(milliseconds) {
  const seconds = Math.floor(milliseconds / 1000);
  if (seconds < 1) return `${milliseconds} ms`;
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86_400)} days`;
}

/** @param {number} count */
export function bytes(count) {
  if (count < 1 << 10) return `${count} B`;
  return count < 1 << 20 ? `${number(count / (1 << 10))} KiB` : `${number(count / (1 << 20))} MiB`;
}

/** Spells out the characters with which a client could reorder the text around them. @param {string} text */
export function visible(text) {
  return text.replace(/\p{Bidi_Control}/gu, (mark) => `\\u${mark.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Indents JSON token by token, since parsing it would round 64-bit integers. @param {string} text */
export function indent(text) {
  if (text.length > MAX_INDENTED_CHARACTERS || !isJson(text)) return text;
  let depth = 0;
  const newline = () => `\n${'  '.repeat(Math.min(depth, MAX_INDENT))}`;
  const tokens = (text.match(JSON_TOKEN) ?? []).map((token) => {
    if (token === '{' || token === '[') depth += 1;
    if (token === '}' || token === ']') depth -= 1;
    if (token === '{' || token === '[' || token === ',') return token + newline();
    if (token === '}' || token === ']') return newline() + token;
    return token === ':' ? ': ' : token;
  });
  return tokens.join('');
}

/** @param {string} text */
function isJson(text) {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}
