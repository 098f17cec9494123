"""Tiny jobs that between them call every compiled function, with each usual type of argument."""

import io
import random
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchkn
from torchkn import kenlm
from torchkn.cli.main import build_parser
from torchkn.runtime.extras import MissingExtra, require
from torchkn.runtime.files import write_lines

_LETTERS = ["", " ", *"abcdefghijklmnopqrstuvwxyz"]
_QUICK_ORDERS = range(2, 7)  # `torchkn.kenlm` steps through each order with code of its own


class Examples:
    """Made-up text, and a folder to work in."""

    def __init__(self, folder: Path) -> None:
        draw = random.Random(0)
        words = ["".join(draw.choices("abcdefgh", k=draw.randint(1, 6))) for _ in range(60)]
        self.lines = [" ".join(draw.choices(words, k=draw.randint(1, 9))) for _ in range(3000)]
        self.folder, self.text, self.model = folder, folder / "text", folder / "model.safetensors"
        write_lines(self.text, self.lines)

    def use(self, lm: Any) -> None:
        """Score in each way."""
        for sentences in (self.lines[:200], self.lines[0]):
            lm.score(sentences)
        lm.perplexity(self.text)
        lm.next_logprobs(lm.advance(lm.start(1), [3]))
        lm.sample(1, max_tokens=3, seed=0)

    def saved(self, lm: Any, name: str = "other.safetensors") -> Any:
        lm.save(self.folder / name)
        return torchkn.load(self.folder / name)


def _backoff(examples: Examples) -> None:
    torchkn.train(examples.text, 4, out=examples.model)
    examples.use(torchkn.load(examples.model))
    examples.use(torchkn.train(examples.text, 3, prune=[0, 0, 1], valid=examples.lines[:9]))
    torchkn.train(examples.text, 3, smoothing="katz", out=examples.folder / "katz.arpa")


def _commands(examples: Examples) -> None:
    for flags in ([], ["--per-token"], ["--ngrams"]):
        words = ["score", "-m", str(examples.model), str(examples.text), "--device", "cpu", *flags]
        (arguments := build_parser().parse_args(words)).run(arguments)


def _reshaping(examples: Examples) -> None:
    lm = torchkn.load(examples.model)
    examples.use(examples.saved(lm, "other.arpa"))
    examples.use(examples.saved(torchkn.quantize(lm, 8)))
    examples.use(torchkn.prune(lm, entropy=1e-4))
    examples.use(torchkn.mix([lm, lm], valid=examples.lines[:9]))
    torchkn.mix([lm, lm], [0.5, 0.5], merge=True)


def _counts(examples: Examples) -> None:
    counts = examples.folder / "counts"
    words = ["count", "-m", str(examples.model), "--out", str(counts)]
    (arguments := build_parser().parse_args(words)).run(arguments)
    torchkn.train(order=3, counts=counts, ngrams=500)
    torchkn.train([f"0.5 {line}" for line in examples.lines], update=examples.model, weighted=True)
    for format, bits in (("probing", None), ("trie", 8)):
        torchkn.load(examples.model).save(examples.folder / "kenlm", format=format, quantize=bits)


def _kenlm(examples: Examples) -> None:
    for name in ("probing.bin", "trie.bin"):
        examples.use(lm := torchkn.load(Path(__file__).with_name(name)))
        examples.saved(lm, "other.arpa")
    for order in _QUICK_ORDERS:
        torchkn.train(
            examples.lines[:50], order, out=(path := examples.folder / "other.safetensors")
        )
        model, state = kenlm.Model(path), kenlm.State()
        model.BaseScore(state, "a", state)
        model.score("a")


def _other_kinds(examples: Examples) -> None:
    for order, smoothing in (("inf", "mkn"), (4, "glm")):
        examples.use(lm := torchkn.train(examples.lines[:300], order, smoothing=smoothing))
        examples.use(examples.saved(lm))


def _rescoring(examples: Examples) -> None:
    lists, reference = examples.folder / "lists", examples.folder / "reference"
    write_lines(lists, [f"{k // 2} ||| {examples.lines[k]} ||| x ||| -{k}" for k in range(8)])
    write_lines(reference, examples.lines[:4])
    torchkn.rescore(
        lists, examples.model, reference=reference, tune=lists, tune_reference=reference
    )


def _decoding(examples: Examples) -> None:
    logits = np.random.default_rng(0).normal(0, 1, (300, len(_LETTERS))).astype(np.float32)
    (decoder := torchkn.CTCDecoder(_LETTERS, examples.model))(logits, hotwords=["a b"])
    decoder.stream().feed(logits).take_final()
    transducer = torchkn.TransducerDecoder(_LETTERS, examples.model, max_symbols=1)
    transducer(logits[None, :3], None, lambda ids, _: (ids[:, None], None), lambda x, _: x)


class _Tokenizer:
    def get_vocab(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(["\N{LOWER ONE EIGHTH BLOCK}", *_LETTERS[2:]])}


def _fusion(examples: Examples) -> None:
    ids, scores = torch.ones(1, 2, dtype=torch.int64), torch.zeros(1, len(_LETTERS) - 1)
    (boost := torchkn.PhraseBoost(["a b"], _Tokenizer(), 1.0))(ids, scores)
    boost.advance(boost.start(), ids[:, 0])
    torchkn.ShallowFusion(examples.model, _Tokenizer())(ids, scores)


def _pieces(examples: Examples) -> None:
    with suppress(MissingExtra):
        trainer, model = (
            require("sentencepiece", "sentencepiece").SentencePieceTrainer,
            io.BytesIO(),
        )
        given = {"vocab_size": 30, "minloglevel": 2, "model_writer": model}
        trainer.train(sentence_iterator=iter(examples.lines), **given)
        (pieces := examples.folder / "pieces.model").write_bytes(model.getvalue())
        lm = torchkn.train(examples.text, 3, tokenizer=pieces, recipe="ccnet")
        examples.saved(lm, "pieces.arpa")
        for each in (
            lm,
            examples.saved(lm),
            torchkn.load(examples.folder / "pieces.arpa", tokenizer=pieces),
        ):
            torchkn.document_perplexities(each, examples.lines, recipe="ccnet")
    torchkn.document_perplexities(examples.model, examples.lines)
    torchkn.document_likeness(examples.text, examples.lines)
    torchkn.document_perplexities(examples.model, examples.lines, recipe="ccnet")
    torchkn.train([[1, 2], [2]], 2, vocab_size=3)


EXERCISES = [
    _backoff,
    _commands,
    _reshaping,
    _counts,
    _kenlm,
    _other_kinds,
    _rescoring,
    _decoding,
    _fusion,
    _pieces,
]
