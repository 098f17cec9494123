"""Vectors of float32 as values in compiled code, where they stay in the processor's registers.

numba vectorises only loops over arrays, which store a running sum after every step. These are
portable LLVM vectors of any length, which the compiler splits into what the processor has.
Addresses are plain int64 values. Where a vector is expected, a float stands for one full of it.
"""

from typing import Any

from torchkn.runtime.compiler.jit import Instruction

load: Any = Instruction("llvm_vectors.load")  # (address, a constant length)
store: Any = Instruction("llvm_vectors.store")  # (address, vector)
add: Any = Instruction("llvm_vectors.add")
multiply: Any = Instruction("llvm_vectors.multiply")
maximum: Any = Instruction("llvm_vectors.maximum")
multiply_add: Any = Instruction("llvm_vectors.multiply_add")  # a * b + c
where_positive: Any = Instruction("llvm_vectors.where_positive")  # b where a > 0, else c
power_of_two: Any = Instruction("llvm_vectors.power_of_two")  # of x <= 0; never less than 2^-100
positive_bits: Any = Instruction("llvm_vectors.positive_bits")  # of 64 floats, a bit each
largest: Any = Instruction("llvm_vectors.largest")
total: Any = Instruction("llvm_vectors.total")
