// The one rule for signatures: ZIP-215, and no key of small order.

import { ed25519 } from '@noble/curves/ed25519.js';
import { hexToBytes } from '@noble/hashes/utils.js';

const REMEMBERED = 1024;
/** The receipts of a batch share their openings, and those of a bundle their signature. A check takes milliseconds. */
const held = new Set<string>();

/** Whether the key is a point of the curve, and not one of small order, for which anyone can sign. */
export function isUsableKey(key: string): boolean {
  try {
    return !ed25519.Point.fromHex(key, true).isSmallOrder();
  } catch {
    return false;
  }
}

export function signatureHolds(key: string, message: string, signature: string): boolean {
  const claim = `${key} ${message} ${signature}`;
  if (held.has(claim)) return true;
  if (!isUsableKey(key) || !ed25519.verify(hexToBytes(signature), hexToBytes(message), hexToBytes(key), { zip215: true })) return false;
  if (held.size >= REMEMBERED) held.clear();
  held.add(claim);
  return true;
}
