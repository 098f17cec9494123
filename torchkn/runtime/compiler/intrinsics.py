"""Machine instructions for compiled code. `llvm.py` defines each.

Addresses are plain int64 values.
"""

from typing import Any

import numpy as np

from torchkn.runtime.compiler.jit import Instruction

# Casts. In compiled code they give plain numbers, which a type checker would take for NumPy's.
i64: Any = np.int64
f32: Any = np.float32

address_of: Any = Instruction("llvm.address_of")
as_float: Any = Instruction("llvm.as_float")
controls: Any = Instruction("llvm.controls")
copy_64: Any = Instruction("llvm.copy_64")
count_ones: Any = Instruction("llvm.count_ones")
equal_fields: Any = Instruction("llvm.equal_fields")
equal_lanes: Any = Instruction("llvm.equal_lanes")
float_bits: Any = Instruction("llvm.float_bits")
line_feeds: Any = Instruction("llvm.line_feeds")
load_i64: Any = Instruction("llvm.load_i64")
load_u32: Any = Instruction("llvm.load_u32")
multiply_high: Any = Instruction("llvm.multiply_high")
on_stack: Any = Instruction("llvm.on_stack")
ones: Any = Instruction("llvm.ones")
prefetch: Any = Instruction("llvm.prefetch")
prefetch_near: Any = Instruction("llvm.prefetch_near")
row_as: Any = Instruction("llvm.row_as")
spaces: Any = Instruction("llvm.spaces")
tabs: Any = Instruction("llvm.tabs")
trailing_zeros: Any = Instruction("llvm.trailing_zeros")
tuple_with: Any = Instruction("llvm.tuple_with")
write_utf8: Any = Instruction("llvm.write_utf8")
