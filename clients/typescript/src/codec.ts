// One description of a type gives both its JSON reader and its canonical bytes (docs/wire.md, "Encoding").

import { sha256 } from '@noble/hashes/sha2.js';
import { bytesToHex, hexToBytes, utf8ToBytes } from '@noble/hashes/utils.js';
import { VerificationError } from './errors.js';
import { JsonReader } from './json.js';
import { printable } from './text.js';

export interface Codec<T> {
  read(json: JsonReader): T;
  write(value: T, out: Uint8Array[]): void;
  /** Whether a missing field means `null`. */
  optional?: true;
}

export type Of<C> = C extends Codec<infer T> ? T : never;
type Fields = Record<string, Codec<unknown>>;
type Values<F> = { -readonly [Name in keyof F]: Of<F[Name]> };
type OneOf<F> = { [Name in keyof F]: Record<Name, Of<F[Name]>> }[keyof F];

function writeLength(length: number, out: Uint8Array[]): void {
  const bytes = [];
  for (; length > 0x7f; length >>>= 7) bytes.push((length & 0x7f) | 0x80);
  out.push(Uint8Array.of(...bytes, length));
}

function unsigned<T extends number | bigint>(bits: number, convert: (value: bigint) => T): Codec<T> {
  return {
    read(json) {
      const numeral = json.numeral();
      if (!/^\d{1,20}$/.test(numeral) || BigInt(numeral) >> BigInt(bits) > 0n) json.fail(`expected an unsigned integer of ${bits} bits`);
      return convert(BigInt(numeral));
    },
    write(value, out) {
      const bytes = new Uint8Array(8);
      new DataView(bytes.buffer).setBigUint64(0, BigInt(value), true);
      out.push(bytes.subarray(0, bits / 8));
    },
  };
}

export const u8 = unsigned(8, Number);
export const u16 = unsigned(16, Number);
export const u32 = unsigned(32, Number);
export const u64 = unsigned(64, BigInt);

export const bool: Codec<boolean> = {
  read: (json) => json.take('true') || (!json.take('false') && json.fail('expected true or false')),
  write: (value, out) => out.push(Uint8Array.of(Number(value))),
};

/** UTF-8 has no spelling for half of a surrogate pair, so encoding would change such a text. */
export function isUnicode(text: string): boolean {
  return !/\p{Surrogate}/u.test(text);
}

export function utf8Length(text: string): number {
  return utf8ToBytes(text).length;
}

export const string: Codec<string> = {
  read(json) {
    const text = json.string();
    return isUnicode(text) ? text : json.fail('a string has half of a surrogate pair');
  },
  write(value, out) {
    const bytes = utf8ToBytes(value);
    writeLength(bytes.length, out);
    out.push(bytes);
  },
};

/** Held in lower case, so that `===` compares and `<` gives byte order. */
export function hex(bytes: number): Codec<string> {
  return {
    read(json) {
      const text = json.string();
      return text.length === 2 * bytes && /^[0-9a-f]*$/i.test(text) ? text.toLowerCase() : json.fail(`expected ${2 * bytes} hex digits`);
    },
    write: (value, out) => out.push(hexToBytes(value)),
  };
}

export function list<T>(item: Codec<T>): Codec<T[]> {
  return {
    read(json) {
      const items: T[] = [];
      json.array(() => items.push(item.read(json)));
      return items;
    },
    write(items, out) {
      writeLength(items.length, out);
      for (const each of items) item.write(each, out);
    },
  };
}

export function optional<T>(inner: Codec<T>): Codec<T | null> {
  return {
    optional: true,
    read: (json) => (json.take('null') ? null : inner.read(json)),
    write(value, out) {
      bool.write(value !== null, out);
      if (value !== null) inner.write(value, out);
    },
  };
}

/** Any value, as it is spelt, or none if the field is missing. */
export const anyJson: Codec<string | null> = { ...optional(string), read: (json) => json.raw() };

export function tuple<const C extends Codec<unknown>[]>(...items: C): Codec<Values<C>> {
  return {
    read(json) {
      const values = items.map((item, at) => {
        json.expect(at === 0 ? '[' : ',');
        return item.read(json);
      });
      json.expect(']');
      return values as Values<C>;
    },
    write(values, out) {
      items.forEach((item, at) => {
        item.write(values[at], out);
      });
    },
  };
}

function quote(name: string): string {
  return `"${printable(name, 40)}"`;
}

/** What is signed allows no other field. A gateway's own messages may grow, and `others: 'skip'` allows for that. */
export function struct<F extends Fields>(fields: F, others: 'refuse' | 'skip' = 'refuse'): Codec<Values<F>> {
  const codecs = new Map(Object.entries(fields));
  return {
    read(json) {
      const found = new Map<string, unknown>();
      json.object((name) => {
        const codec = codecs.get(name);
        if (found.has(name)) json.fail(`the field ${quote(name)} is repeated`);
        if (codec) found.set(name, codec.read(json));
        else if (others === 'skip') json.skip();
        else json.fail(`the field ${quote(name)} is unknown`);
      });
      const value: Record<string, unknown> = {};
      for (const [name, codec] of codecs) {
        value[name] = found.get(name) ?? (codec.optional ? null : json.fail(`the field ${quote(name)} is missing`));
      }
      return value as Values<F>;
    },
    write(value, out) {
      for (const [name, codec] of codecs) codec.write(value[name], out);
    },
  };
}

/** The variants are numbered in the order given. */
export function variant<F extends Fields>(variants: F): Codec<OneOf<F>> {
  const codecs = new Map(Object.entries(variants));
  return {
    read(json) {
      json.expect('{');
      const name = json.string();
      json.expect(':');
      const value = (codecs.get(name) ?? json.fail(`the variant ${quote(name)} is unknown`)).read(json);
      json.expect('}');
      return { [name]: value } as OneOf<F>;
    },
    write(value, out) {
      [...codecs].forEach(([name, codec], number) => {
        if (!(name in value)) return;
        writeLength(number, out);
        codec.write(value[name], out);
      });
    },
  };
}

/** The tag, and then the value. */
export function encode<T>(tag: string, codec: Codec<T>, value: T): Uint8Array {
  const parts: Uint8Array[] = [];
  string.write(tag, parts);
  codec.write(value, parts);
  const bytes = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  let at = 0;
  for (const part of parts) {
    bytes.set(part, at);
    at += part.length;
  }
  return bytes;
}

export function hasher<T>(tag: string, codec: Codec<T>): (value: T) => string {
  return (value) => bytesToHex(sha256(encode(tag, codec, value)));
}

/** Reads a whole document. All the `json-` rules count as the one rule `json`. */
export function readDocument<T>(what: string, codec: Codec<T>, text: string): T {
  try {
    const json = new JsonReader(text);
    const value = codec.read(json);
    json.end();
    return value;
  } catch (error) {
    throw error instanceof SyntaxError ? new VerificationError('json', `this is not ${what}: ${error.message}`) : error;
  }
}
