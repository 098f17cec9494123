"""Machine instructions for compiled code. `llvm.py` defines each.

Addresses are plain int64 values.
"""

from typing import Any

import numpy as np

from torchkn.runtime.compiler.jit import Instruction

# Casts. In compiled code they give plain numbers, which a type checker would take for NumPy's.
i64: Any = np.int64
f32: Any = np.float32

address_of: Any = Instruction("address_of")
as_float: Any = Instruction("as_float")
controls: Any = Instruction("controls")
copy_64: Any = Instruction("copy_64")
count_ones: Any = Instruction("count_ones")
equal_fields: Any = Instruction("equal_fields")
equal_lanes: Any = Instruction("equal_lanes")
float_bits: Any = Instruction("float_bits")
line_feeds: Any = Instruction("line_feeds")
load_i64: Any = Instruction("load_i64")
load_u32: Any = Instruction("load_u32")
multiply_high: Any = Instruction("multiply_high")
on_stack: Any = Instruction("on_stack")
ones: Any = Instruction("ones")
prefetch: Any = Instruction("prefetch")
prefetch_near: Any = Instruction("prefetch_near")
row_as: Any = Instruction("row_as")
spaces: Any = Instruction("spaces")
tabs: Any = Instruction("tabs")
trailing_zeros: Any = Instruction("trailing_zeros")
tuple_with: Any = Instruction("tuple_with")
write_utf8: Any = Instruction("write_utf8")
