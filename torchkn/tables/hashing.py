"""From a key to its place in a sorted table. As `py_func`, these also take arrays and tensors."""

from torchkn.runtime.compiler.jit import inline
from torchkn.tables.layout import MIX_FIRST, MIX_SECOND


@inline
def mix(key: int, bits: int, first: int = MIX_FIRST, second: int = MIX_SECOND) -> int:
    """A bijection on `bits` bits. The inverse multipliers, swapped, undo it."""
    mask = (1 << bits) - 1
    mixed = (key * first) & mask
    return ((mixed ^ (mixed >> ((bits + 1) >> 1))) * second) & mask


@inline
def place(mixed: int, scale: int, shift: int) -> tuple[int, int]:
    """(home bucket, stored key there). Each bucket further on adds 2^shift to the stored key."""
    stretched = (mixed >> 6) * scale + (mixed & 63)
    return stretched >> shift, (1 << shift) - (stretched & ((1 << shift) - 1))
