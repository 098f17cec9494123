"""Machine instructions for compiled code. `llvm.py` defines each, and is imported only to compile.

Addresses are plain int64 values.
"""

from typing import Any

import numpy as np

from torchkn.runtime.jit import instruction

# Casts. In compiled code they give plain numbers, which a type checker would take for NumPy's.
i64: Any = np.int64
f32: Any = np.float32

address_of = instruction("address_of")
as_float = instruction("as_float")
controls = instruction("controls")
count_ones = instruction("count_ones")
double_bits = instruction("double_bits")
equal_fields = instruction("equal_fields")
equal_lanes = instruction("equal_lanes")
float_bits = instruction("float_bits")
line_feeds = instruction("line_feeds")
load_i64 = instruction("load_i64")
load_u32 = instruction("load_u32")
multiply_high = instruction("multiply_high")
ones = instruction("ones")
prefetch = instruction("prefetch")
prefetch_near = instruction("prefetch_near")
spaces = instruction("spaces")
stack_words = instruction("stack_words")
store_i64 = instruction("store_i64")
tabs = instruction("tabs")
trailing_zeros = instruction("trailing_zeros")
tuple_with = instruction("tuple_with")
