// The one rule for signatures: ZIP-215, and no key of small order.

import { ed25519 } from '@noble/curves/ed25519.js';
import { hexToBytes } from '@noble/hashes/utils.js';

const REMEMBERED = 1024;
/** The receipts of a batch share their openings, and those of a bundle their signature. A check takes milliseconds. */
const held = new Set<string>();

type Fault = 'zip-215' | 'small-order' | undefined;

function keyFault(key: string): Fault {
  try {
    return ed25519.Point.fromHex(key, true).isSmallOrder() ? 'small-order' : undefined;
  } catch {
    return 'zip-215';
  }
}

export function isUsableKey(key: string): boolean {
  return keyFault(key) === undefined;
}

/** The rule that the signature breaks, if any. */
export function signatureFault(key: string, message: string, signature: string): Fault {
  return keyFault(key) ?? (ed25519.verify(hexToBytes(signature), hexToBytes(message), hexToBytes(key), { zip215: true }) ? undefined : 'zip-215');
}

export function signatureHolds(key: string, message: string, signature: string): boolean {
  const claim = `${key} ${message} ${signature}`;
  if (held.has(claim)) return true;
  if (signatureFault(key, message, signature)) return false;
  if (held.size >= REMEMBERED) held.clear();
  held.add(claim);
  return true;
}
