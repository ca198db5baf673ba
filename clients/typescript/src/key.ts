import { ed25519 } from '@noble/curves/ed25519.js';
import { bytesToHex, hexToBytes } from '@noble/hashes/utils.js';
import { InputError } from './errors.js';
import { decodeText } from './text.js';
import type { Text } from './text.js';

const PRIVATE_PREFIX = '302e020100300506032b657004220420';
const PUBLIC_PREFIX = '302a300506032b6570032100';
/** PKCS#8 of either version. The second may add attributes and the public key, which follows from the seed. */
const PRIVATE_DER = /^30(?:81)?..02010[01]300506032b657004220420(?<seed>.{64})/;
const PRIVATE_PEM = /-----BEGIN PRIVATE KEY-----(?<base64>[^-]*)-----END PRIVATE KEY-----/;

const MAKE_ONE = 'iaccf needs Ed25519 in PKCS#8 PEM, which `iaccf key new` and Key.generate() make';
const LOOKALIKES: [RegExp, string][] = [
  [/ENCRYPTED/, 'an encrypted key; give its passphrase to loadKey of iaccf/node, or decrypt it with `openssl pkey -in FILE`'],
  [/BEGIN OPENSSH|^ssh-/, 'an OpenSSH key; `iaccf key encrypt FILE --out NEW` converts a private one'],
  [/BEGIN (\w+ )?PRIVATE KEY/, `a private key that is damaged or of another algorithm; ${MAKE_ONE}`],
  [/BEGIN PUBLIC KEY/, 'a public key; give the private half, whose file ends in .key'],
  [/^\s*[0-9a-f]{64}\s*$/i, '64 hex digits, which could be a public key; if they are a seed, use Key.fromSeed'],
];

function pem(label: string, der: string): string {
  return `-----BEGIN ${label}-----\n${btoa(String.fromCharCode(...hexToBytes(der)))}\n-----END ${label}-----\n`;
}

function seedOf(text: string): string | undefined {
  // Secret stores and .env files often hold line breaks as the two characters \n.
  const base64 = PRIVATE_PEM.exec(text)?.groups?.base64?.replace(/\s|\\[rn]/g, '') ?? '';
  try {
    const der = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
    const isWhole = der[1] === 0x81 ? der[2] === der.length - 3 : der[1] === der.length - 2;
    return isWhole ? PRIVATE_DER.exec(bytesToHex(der))?.groups?.seed : undefined;
  } catch {
    return undefined;
  }
}

/** An Ed25519 private key. Only `toPem` reveals it: logging or serialising a key shows its public half. */
export class Key {
  readonly #seed: Uint8Array;
  /** In hex. */
  readonly publicKey: string;

  private constructor(seed: Uint8Array) {
    this.#seed = Uint8Array.from(seed);
    this.publicKey = bytesToHex(ed25519.getPublicKey(seed));
  }

  static generate(): Key {
    return new Key(ed25519.utils.randomSecretKey());
  }

  /** From the 32 bytes of RFC 8032. */
  static fromSeed(seed: Uint8Array): Key {
    if (!ed25519.utils.isValidSecretKey(seed)) throw new InputError('a seed is a Uint8Array of 32 bytes');
    return new Key(seed);
  }

  /** From unencrypted PKCS#8 PEM, as `iaccf key new` and OpenSSL write it. */
  static fromPem(file: Text): Key {
    const isDer = file instanceof Uint8Array && file[0] === 0x30 && file.includes(6);
    if (isDer) throw new InputError('the key is binary DER; convert it with `openssl pkey -inform DER -in FILE`');
    const text = decodeText(file, 'the key');
    const seed = seedOf(text);
    if (seed !== undefined) return new Key(hexToBytes(seed));
    const found = LOOKALIKES.find(([pattern]) => pattern.test(text))?.[1] ?? `no private key; ${MAKE_ONE}`;
    throw new InputError(`the text holds ${found}`);
  }

  /** The secret, as a `.key` file holds it. */
  toPem(): string {
    return pem('PRIVATE KEY', PRIVATE_PREFIX + bytesToHex(this.#seed));
  }

  /** The public half, as a `.pub` file holds it. */
  toPublicPem(): string {
    return pem('PUBLIC KEY', PUBLIC_PREFIX + this.publicKey);
  }

  /** @internal */
  sign(message: string): string {
    return bytesToHex(ed25519.sign(hexToBytes(message), this.#seed));
  }
}
