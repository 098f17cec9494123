"""Run by test_kernels.py in a process of its own: Triton reads TRITON_INTERPRET on import."""

import os
import sys
import warnings

import numpy as np
import torch
import triton
from support import TEST, TRAIN, assert_close, walk
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import torchkn
from torchkn.kernels import numba_kernel, torch_kernel, triton_kernel
from torchkn.tables.hashing import mix, place
from torchkn.tables.layout import Layout
from torchkn.tables.table import Table, Tables


def interpreted():
    warnings.filterwarnings("error", "the Triton kernel")
    triton_kernel.TILE = 1024
    plain = torchkn.train(TRAIN, 4)
    wide = torchkn.train([*TRAIN, *(f"w0 new{k}" for k in range(1500))], 2)
    for lm in (plain, torchkn.quantize(plain, 5), wide, torchkn.train(TRAIN, 1)):
        results = []
        for name in ("numba", "triton"):
            os.environ["TORCHKN_KERNEL"] = name
            tokens = lm.score_tokens([*TEST, "", " ".join(TRAIN[:50])])
            results.append(
                [
                    tokens.logprob,
                    tokens.order,
                    lm.score(TEST, bos=False),
                    lm.score_ngrams(TEST),
                    walk(lm, ["w0 w0 w1 w0"])[0],
                ]
            )
        for expected, found in zip(*results, strict=True):
            assert_close(found, expected)
        assert len(lm._core.kernels._triton._chosen) == 3


def compiled():
    block, kinds = triton_kernel.BLOCK, {"ORDER": "constexpr", "BLOCK": "constexpr"}
    score = {
        "descriptors": "*i64",
        "ids": "*i32",
        "offsets": "*i64",
        "logprobs": "*fp32",
        "orders": "*i32",
    }
    score |= {"tokens": "i32", "edges": "i32", "bos": "i32"} | kinds
    advance = (
        dict.fromkeys(("descriptors", "state", "ids", "after"), "*i64") | {"batch": "i32"} | kinds
    )
    rows = {
        "descriptors": "*i64",
        "unigrams": "*fp32",
        "starts": "*i32",
        "successors": "*i32",
        "logprobs": "*fp32",
    }
    rows |= {"states": "*i64", "rows": "*fp32"} | kinds | {"TILE": "constexpr"}
    for architecture, order in ((75, 5), (80, 1), (80, 5), (90, 2), (100, 20)):
        constants = {"ORDER": order, "BLOCK": block}
        for source in (
            ASTSource(triton_kernel.score_kernel, score, constants),
            ASTSource(triton_kernel.advance_kernel, advance, constants),
            ASTSource(
                triton_kernel.rows_kernel,
                rows,
                constants | {"BLOCK": 4 * block, "TILE": triton_kernel.TILE},
            ),
        ):
            assert triton.compile(source, target=GPUTarget("cuda", architecture, 32)).asm["cubin"]


def large():
    """One bigram, whose bucket lies past 2^31 bytes in a table of untouched zeros."""
    words, layout = 1 << 20, Layout(1, 41, 64, 15, 8, 32, 32, 1, 0)
    key = next(k for k in range(5 * words, 6 * words) if layout.home(mix.py_func(k, 41)) > 1 << 25)
    home, stored = place.py_func(mix.py_func(key, 41), layout.scale, layout.shift)
    data, unigrams = np.zeros(layout.buckets * 8, np.int64), np.full(2 * words, -1.0, np.float32)
    data.view(np.int32)[home * 16], data.view(np.float32)[home * 16 + 8] = stored, -0.125
    assert home * 64 > 2**31
    host = Tables(words, unigrams, (Table(layout, data),))
    tables = host.map(torch.from_numpy)
    ids, offsets = torch.tensor([5, key % words, 5, 7]), torch.tensor([0, 4])
    descriptors = torch.from_numpy(tables.describe(torch.Tensor.data_ptr))
    for logprob, _ in (
        triton_kernel.score(descriptors, tables, ids, offsets, -1),
        torch_kernel.score(tables, ids, offsets, -1),
        numba_kernel.score(host, ids.numpy(), offsets.numpy(), -1),
    ):
        assert logprob.tolist() == [-1, -0.125, -2, -2]


if __name__ == "__main__":
    {"interpreted": interpreted, "compiled": compiled, "large": large}[sys.argv[1]]()
