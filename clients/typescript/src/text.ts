// Text as people save it, and others' text as it may be shown.

import { InputError } from './errors.js';

/** A file's content. Bytes may be UTF-8 or UTF-16, with or without a byte-order mark. */
export type Text = string | Uint8Array | ArrayBuffer;

function encodingOf([first, second]: Uint8Array): string {
  // Every file that is read here starts with ASCII, which has a zero byte only in UTF-16.
  if (first === 0xff || second === 0) return 'utf-16le';
  return first === 0xfe || first === 0 ? 'utf-16be' : 'utf-8';
}

export function decodeText(text: Text, what: string): string {
  if (typeof text === 'string') return text.replace(/^\ufeff/, '');
  if (!(ArrayBuffer.isView(text) || text instanceof ArrayBuffer)) {
    throw new InputError(`pass ${what} as the file's text or bytes; parsing it first can round its integers`);
  }
  const bytes = text instanceof ArrayBuffer ? new Uint8Array(text) : text;
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
  } catch (cause) {
    throw new InputError(`${what} is not text in UTF-8 or UTF-16`, { cause });
  }
}

/** Short, and unable to steer a terminal or to forge a line of a log. */
export function printable(text: string, most = 400): string {
  const shown = text.slice(0, most).replace(/[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu, '\ufffd');
  return text.length > most ? `${shown}…` : shown;
}
