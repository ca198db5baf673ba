// JSON with integers of any size. `JSON.parse` rounds them, and hides a repeated name.

import { InputError } from './errors.js';

/** An integer is a `number` if that holds it exactly, and otherwise a `bigint`. */
export type Json = null | boolean | number | bigint | string | Json[] | { [name: string]: Json };

const MAX_DEPTH = 256;
/** Longer integers take time that grows with the square of their length. */
const MAX_DIGITS = 4096;
/** Stepping over a whole answer of `[],` would hold up every other task for seconds. */
const MAX_SKIPPED = 2 ** 22;
const SPACE = /[ \t\n\r]*/y;
const NUMBER = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y;
const LITERALS = [['null', null], ['true', true], ['false', false]] as const;

/** Reads a text piece by piece, so that a caller who knows its shape builds nothing else. It throws `SyntaxError`. */
export class JsonReader {
  #at = 0;
  #depth = 0;
  #skipped = 0;

  constructor(private readonly text: string) {}

  fail(problem: string): never {
    let [line, start] = [1, 0];
    for (let end; (end = this.text.indexOf('\n', start)) >= 0 && end < this.#at; start = end + 1) line++;
    throw new SyntaxError(`${problem}, at line ${line}, column ${this.#at - start + 1}`);
  }

  #peek(): string | undefined {
    SPACE.lastIndex = this.#at;
    SPACE.test(this.text);
    this.#at = SPACE.lastIndex;
    return this.text[this.#at];
  }

  /** Steps over `token` if it comes next. */
  take(token: string): boolean {
    this.#peek();
    const found = this.text.startsWith(token, this.#at);
    if (found) this.#at += token.length;
    return found;
  }

  expect(token: string): void {
    if (!this.take(token)) this.fail(`expected ${token}`);
  }

  end(): void {
    if (this.#peek() !== undefined) this.fail('expected the end');
  }

  string(): string {
    if (this.#peek() !== '"') this.fail('expected a string');
    let end = this.#at + 1;
    while (end < this.text.length && this.text[end] !== '"') end += this.text[end] === '\\' ? 2 : 1;
    try {
      const value = JSON.parse(this.text.slice(this.#at, end + 1)) as string;
      this.#at = end + 1;
      return value;
    } catch {
      return this.fail('a string is badly spelt or has no end');
    }
  }

  /** A number, as it is spelt. */
  numeral(): string {
    this.#peek();
    NUMBER.lastIndex = this.#at;
    const numeral = NUMBER.exec(this.text)?.[0] ?? this.fail('expected a number');
    this.#at += numeral.length;
    return numeral;
  }

  #sequence(open: string, close: string, each: () => void): void {
    this.expect(open);
    if (++this.#depth > MAX_DEPTH) this.fail(`there are over ${MAX_DEPTH} levels of nesting`);
    if (!this.take(close)) {
      do each();
      while (this.take(','));
      this.expect(close);
    }
    this.#depth--;
  }

  /** `each` must read the item. */
  array(each: () => void): void {
    this.#sequence('[', ']', each);
  }

  /** `each` must read the value. */
  object(each: (name: string) => void): void {
    this.#sequence('{', '}', () => {
      const name = this.string();
      this.expect(':');
      each(name);
    });
  }

  skip(): void {
    if (++this.#skipped > MAX_SKIPPED) this.fail(`there are over ${MAX_SKIPPED} values`);
    const skip = this.skip.bind(this);
    const next = this.#peek();
    if (next === '{') this.object(skip);
    else if (next === '[') this.array(skip);
    else if (next === '"') this.string();
    else if (!LITERALS.some(([word]) => this.take(word))) this.numeral();
  }

  /** The next value, as it is spelt. */
  raw(): string {
    this.#peek();
    const start = this.#at;
    this.skip();
    return this.text.slice(start, this.#at);
  }

  value(): Json {
    const next = this.#peek();
    if (next === '"') return this.string();
    if (next === '[') {
      const items: Json[] = [];
      this.array(() => items.push(this.value()));
      return items;
    }
    if (next === '{') {
      const entries: [string, Json][] = [];
      this.object((name) => entries.push([name, this.value()]));
      // Unlike assignment, this makes `__proto__` an ordinary property.
      return Object.fromEntries(entries);
    }
    const literal = LITERALS.find(([word]) => this.take(word));
    if (literal) return literal[1];
    const numeral = this.numeral();
    if (/[.eE]/.test(numeral) || Number.isSafeInteger(Number(numeral))) return Number(numeral);
    if (numeral.length > MAX_DIGITS) this.fail(`an integer has over ${MAX_DIGITS} digits`);
    return BigInt(numeral);
  }
}

/** As with `JSON.parse`, the last of a repeated name counts. */
export function parseJson(text: string, what: string): Json {
  try {
    const reader = new JsonReader(text);
    const value = reader.value();
    reader.end();
    return value;
  } catch (cause) {
    throw new InputError(`${what} cannot be read as JSON: ${(cause as Error).message}; use its text instead`, { cause });
  }
}

/** As `JSON.stringify`, but it writes a `bigint`, and refuses what that would silently change. */
export function stringifyJson(value: unknown, depth = 0): string {
  const refuse = (problem: string) => new InputError(`cannot write as JSON: ${problem}`);
  if (depth > MAX_DEPTH) throw refuse(`a value contains itself, or has over ${MAX_DEPTH} levels of nesting`);
  if (typeof value === 'bigint') return value.toString();
  if (typeof value === 'number') {
    if (!Number.isFinite(value)) throw refuse(`it has no ${value}`);
    if (Math.abs(value) > Number.MAX_SAFE_INTEGER) throw refuse(`${value} may have been rounded; pass a bigint, or JSON text`);
    return JSON.stringify(value);
  }
  if (value === null || typeof value === 'string' || typeof value === 'boolean') return JSON.stringify(value);
  if (typeof value !== 'object') throw refuse(`it has no ${typeof value}`);
  if (Array.isArray(value)) return `[${Array.from(value, (item) => stringifyJson(item, depth + 1)).join(',')}]`;
  if ('toJSON' in value && typeof value.toJSON === 'function') return stringifyJson((value.toJSON as () => unknown)(), depth + 1);
  const kind = Object.prototype.toString.call(value).slice(8, -1);
  if (kind !== 'Object') throw refuse(`it has no ${kind}; pass a plain object or an array`);
  const fields = Object.entries(value).filter(([, field]) => field !== undefined);
  return `{${fields.map(([name, field]) => `${JSON.stringify(name)}:${stringifyJson(field, depth + 1)}`).join(',')}}`;
}
