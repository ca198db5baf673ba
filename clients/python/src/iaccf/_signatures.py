"""The rule for signatures.

OpenSSL and libsodium refuse some signatures that ZIP-215 accepts, so with them one faulty replica could spoil a good
receipt. ed25519-zebra is ZIP-215's reference implementation.
"""

import functools

from ed25519_zebra import ed_verify

_P = 2**255 - 19
_D = -121665 * pow(121666, -1, _P) % _P
_Y_OF_ORDER_8 = 0x05FC536D880238B13933C6D305ACDFD5F098EFF289F4C345B027B2C28F95E826
_SMALL_ORDER_YS = {0, 1, _P - 1, _Y_OF_ORDER_8, _P - _Y_OF_ORDER_8}


def _y(key: bytes) -> int:
    return int.from_bytes(key, "little") % 2**255 % _P


def is_usable(key: bytes) -> bool:
    """Whether it is a point, and not one of small order."""
    y = _y(key)
    # The curve has a point with this y if (y² - 1) / (d y² + 1) is a square, and so if their product is.
    return y not in _SMALL_ORDER_YS and pow((y * y - 1) * (_D * y * y + 1), (_P - 1) // 2, _P) == 1


# The receipts of one batch repeat its votes, and those of one bundle its signature.
@functools.lru_cache(maxsize=1024)
def holds(key: bytes, message: bytes, signature: bytes) -> bool:
    return _y(key) not in _SMALL_ORDER_YS and bool(ed_verify(signature, message, key))
