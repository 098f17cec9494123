"""The geometry of a sorted hashed table. docs/checkpoint-format.md describes it in full."""

from collections.abc import Iterator
from typing import NamedTuple

BUCKET_BITS = 512  # one cache line
BUCKET_WORDS = BUCKET_BITS // 64
HASH_LIMIT = 61  # bits in a key
KEY_LIMIT = 56  # bits in a stored key, so that one 8-byte load reads it
REACH_LIMIT = 1023
QUANTISED_BITS = (4, 5, 6, 7, 8, 16)
FLOAT_BITS = 32

# Odd multipliers of the bijection that mixes a key, and their inverses.
MIX_FIRST, MIX_SECOND = 0x1E3779B97F4A7C15, 0x14057B7EF767814F
UNMIX_FIRST, UNMIX_SECOND = (pow(odd, -1, 2**62) for odd in (MIX_FIRST, MIX_SECOND))


class Layout(NamedTuple):
    count: int  # type: ignore[assignment]  # entries
    bits: int  # width of a mixed key
    scale: int  # a mixed key is stretched by scale / 64 ...
    shift: int  # ... and what lies above its low `shift` bits is its home bucket
    lanes: int  # entries in a bucket
    key_bits: int
    value_bits: int
    values: int  # in an entry: 2, or 1 in the top order
    reach: int  # no entry lies more buckets than this past its home

    @property
    def buckets(self) -> int:
        return self.home(2**self.bits - 1) + 1 + self.reach

    @property
    def slots(self) -> int:
        return self.buckets * self.lanes

    @property
    def unpacked(self) -> bool:
        """Whether keys and values are whole 32-bit words, which are the fastest to search."""
        return self.key_bits == self.value_bits == FLOAT_BITS

    def home(self, mixed: int) -> int:
        return ((mixed >> 6) * self.scale + (mixed & 63)) >> self.shift

    def sound(self) -> bool:
        """Whether every search ends inside the table, and every stored key fits its bits."""
        return (
            7 <= self.bits <= HASH_LIMIT
            and 64 <= self.scale < 128
            and 0 <= self.shift < self.key_bits <= KEY_LIMIT
            and self.value_bits in (*QUANTISED_BITS, FLOAT_BITS)
            and self.values in (1, 2)
            and 1 <= self.lanes <= BUCKET_BITS // (self.key_bits + self.values * self.value_bits)
            and 0 <= self.reach <= REACH_LIMIT
            and self.reach + 1 < 2 ** (self.key_bits - self.shift)
            and 0 <= self.count <= self.slots
        )


def hash_bits(universe: int, count: int) -> int:
    return max((universe - 1).bit_length(), count.bit_length() + 8)


def load_of(n: int, order: int) -> int:
    """How full to make order n's table, in percent. Fuller tables send more searches to a second
    bucket; most probes go to the low orders, and most bytes to the high ones."""
    if n == order:
        return 75 if n < 4 else 85
    return {2: 50, 3: 62}.get(n, 75)


def candidates(
    count: int, bits: int, values: int, value_bits: int, percent: int
) -> Iterator[Layout]:
    """Layouts for `count` entries, best first. The builder takes the first whose reach fits."""
    payload = values * value_bits
    if value_bits == FLOAT_BITS:
        shapes = [(BUCKET_BITS // (32 + payload), 32)]
        most = shapes[0][0]
    else:
        shapes, most = [], 32
    shapes += [(n, min(BUCKET_BITS // n - payload, KEY_LIMIT)) for n in range(most, 3, -1)]
    for spread in (1, 2, 4, 16, 256, 4096):  # more buckets leave fewer bits to store
        for lanes, key_bits in shapes:
            homes = max(-(-count * 100 // (lanes * percent)), 1) * spread
            power = homes.bit_length() - 1
            scale = min(-(-homes * 64 >> power), 127)
            if 0 <= bits - power <= key_bits - 2:
                yield Layout(
                    count, bits, scale, bits - power, lanes, key_bits, value_bits, values, 0
                )
