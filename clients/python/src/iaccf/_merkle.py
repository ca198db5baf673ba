"""The trees of RFC 9162."""

from collections.abc import Iterable, Sequence
from hashlib import sha256

EMPTY_ROOT = sha256().digest()


def leaf(data: bytes) -> bytes:
    return sha256(b"\0" + data).digest()


def _node(left: bytes, right: bytes) -> bytes:
    return sha256(b"\1" + left + right).digest()


def root_of_ids(ids: bytes, start: int, end: int) -> bytes:
    """Of the tree over a range of `ids`, which have 32 bytes each. It holds no more than one path in memory."""
    if end - start <= 1:
        return leaf(ids[32 * start : 32 * end]) if end > start else EMPTY_ROOT
    middle = start + (1 << (end - start - 1).bit_length() - 1)
    return _node(root_of_ids(ids, start, middle), root_of_ids(ids, middle, end))


class Span:
    """The part of a tree of `size` leaves above those from `first` on. A path is the flanks of a single leaf.

    `root` is None if the leaves and the flanks do not fit the tree.
    """

    def __init__(self, leaves: Sequence[bytes], first: int, size: int, flanks: Iterable[bytes] = ()) -> None:
        self.root: bytes | None = None
        self._first = first
        # The position of each level's first known node, and its known nodes.
        self._levels: list[tuple[int, list[bytes]]] = []
        if not leaves or first < 0 or first + len(leaves) > size:
            return
        nodes, spare = list(leaves), iter(flanks)
        try:
            while size > 1:
                if first % 2:
                    nodes.insert(0, next(spare))
                    first -= 1
                if len(nodes) % 2 and first + len(nodes) < size:
                    nodes.append(next(spare))
                self._levels.append((first, nodes))
                pairs = zip(nodes[::2], nodes[1::2], strict=False)
                unpaired = nodes[-1:] if len(nodes) % 2 else []
                nodes = [_node(left, right) for left, right in pairs] + unpaired
                first, size = first // 2, (size + 1) // 2
        except StopIteration:
            return
        if next(spare, None) is None:
            self.root = nodes[0]

    def path(self, offset: int) -> tuple[bytes, ...]:
        """From the leaf at `first + offset` to the root."""
        position, siblings = self._first + offset, []
        for first, nodes in self._levels:
            if (sibling := (position ^ 1) - first) < len(nodes):
                siblings.append(nodes[sibling])
            position //= 2
        return tuple(siblings)
