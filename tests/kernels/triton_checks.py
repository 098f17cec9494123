"""Run by test_kernels.py in a process of its own: Triton reads TRITON_INTERPRET on import."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
import triton
from gpu_cases import fusion_cases
from support import TEST, TRAIN, assert_close, walk
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import torchkn
from torchkn.kernels import numba_kernel, torch_kernel, triton_fusion, triton_kernel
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


def fusion():
    warnings.filterwarnings("error", "the Triton kernel")
    triton_fusion.BLOCK = 4  # so that the rows and the columns both need several blocks
    with tempfile.TemporaryDirectory() as folder:
        cases = list(fusion_cases(Path(folder)))
    for processor, ids, scores in cases:
        os.environ["TORCHKN_KERNEL"] = "numba"
        expected = processor(ids, scores)
        os.environ["TORCHKN_KERNEL"] = "triton"
        found = processor(ids, scores)
        assert found.dtype == scores.dtype
        assert_close(found, expected, 2e-5 if scores.dtype == torch.float32 else 2e-2)
        kernels = processor._lm._core.for_text.kernels
        assert kernels._triton._chosen["fuse"].args == (triton_fusion.fuse,)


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
    last = dict.fromkeys(("descriptors", "ids", "words", "states"), "*i64")
    last |= dict.fromkeys(("batch", "length", "stride", "size", "bos"), "i32") | kinds
    for architecture, order, kind, linear in (
        (75, 5, "*fp16", False),
        (80, 1, "*fp32", False),
        (80, 5, "*bf16", True),
        (90, 2, "*fp32", True),
        (100, 20, "*bf16", False),
    ):
        combine = {"scores": kind, "logprobs": "*fp32", "words": "*i64", "fused": kind}
        combine |= dict.fromkeys(("width", "size", "eos"), "i32")
        combine |= {"weight": "fp32", "bonus": "fp32", "LINEAR": "constexpr", "BLOCK": "constexpr"}
        constants = {"ORDER": order, "BLOCK": block}
        for source in (
            ASTSource(triton_kernel.score_kernel, score, constants),
            ASTSource(triton_kernel.advance_kernel, advance, constants),
            ASTSource(triton_fusion.last_state_kernel, last, constants),
            ASTSource(
                triton_fusion.combine_kernel, combine, {"LINEAR": linear, "BLOCK": 8 * block}
            ),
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
    globals()[sys.argv[1]]()
