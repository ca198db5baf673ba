// The Merkle trees of RFC 9162, over hashes in hex.

import { sha256 } from '@noble/hashes/sha2.js';
import { bytesToHex, hexToBytes } from '@noble/hashes/utils.js';

export const EMPTY_ROOT = bytesToHex(sha256(new Uint8Array()));

export function leafHash(data: Uint8Array): string {
  return bytesToHex(sha256.create().update(Uint8Array.of(0)).update(data).digest());
}

function nodeHash(left: string, right: string): string {
  return bytesToHex(sha256(hexToBytes(`01${left}${right}`)));
}

function parents(nodes: readonly string[]): string[] {
  return nodes.flatMap((left, at) => {
    if (at % 2 === 1) return [];
    const right = nodes[at + 1];
    return [right === undefined ? left : nodeHash(left, right)];
  });
}

/** The root over ids of 32 bytes each. It holds no more than one path in memory. */
export function rootOfIds(ids: Uint8Array): string {
  if (ids.length <= 32) return ids.length > 0 ? leafHash(ids) : EMPTY_ROOT;
  let half = 32;
  while (2 * half < ids.length) half *= 2;
  return nodeHash(rootOfIds(ids.subarray(0, half)), rootOfIds(ids.subarray(half)));
}

/** The root that `path` leads to from a leaf, if it is a path for that place in a tree of that size. */
export function rootOfPath(leaf: string, position: bigint, size: bigint, path: readonly string[]): string | undefined {
  // The flanks of a single leaf are its path.
  return Span.of([leaf], position, size, path)?.root;
}

/** Consecutive leaves of a tree, and all that is needed to reach its root from them. */
export class Span {
  private constructor(
    readonly root: string,
    /** From the leaves up. Each level starts with a left child, and `skip` is 1 if that is a flank. */
    private readonly levels: readonly { nodes: readonly string[]; skip: number }[],
  ) {}

  static whole(leaves: readonly string[]): Span {
    return Span.of(leaves, 0n, BigInt(leaves.length), []) ?? new Span(EMPTY_ROOT, []);
  }

  /** Gives nothing unless the leaves fit, and every flank is used. */
  static of(leaves: readonly string[], first: bigint, size: bigint, flanks: readonly string[]): Span | undefined {
    if (first < 0n || first + BigInt(leaves.length) > size) return undefined;
    const levels = [];
    let nodes = [...leaves];
    let used = 0;
    for (; size > 1n && nodes.length > 0; first /= 2n, size = (size + 1n) / 2n) {
      const skip = Number(first % 2n);
      const end = first + BigInt(nodes.length);
      const after = end % 2n === 1n && end < size ? 1 : 0;
      if (used + skip + after > flanks.length) return undefined;
      nodes = [...flanks.slice(used, used + skip), ...nodes, ...flanks.slice(used + skip, used + skip + after)];
      used += skip + after;
      levels.push({ nodes, skip });
      nodes = parents(nodes);
    }
    const [root] = nodes;
    return root === undefined || used < flanks.length ? undefined : new Span(root, levels);
  }

  /** The path of the leaf at this offset among the span's own. */
  path(offset: number): string[] {
    const path = [];
    for (const { nodes, skip } of this.levels) {
      const sibling = nodes[(offset + skip) ^ 1];
      if (sibling !== undefined) path.push(sibling);
      offset = (offset + skip) >> 1;
    }
    return path;
  }
}
