"""The report of `ngram -ppl`, at the debug levels 0 to 2."""

import sys
from collections.abc import Sequence

import numpy as np

from torchkn.kernels.numba_kernel import score
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.tables.entries import slots_of
from torchkn.text.packed import Packed, frame
from torchkn.text.reader import Block
from torchkn.text.vocabulary import BOS, EOS, UNK, Vocabulary, ids_of, vocabulary_of
from torchkn.text.words import split_words
from torchkn_programs.flags import Given
from torchkn_programs.models import ZERO, Model
from torchkn_programs.text import PAUSE, folded, text_blocks

_PAUSE = vocabulary_of([PAUSE])


def _totals(sentences: float, tokens: float, oovs: float, zeros: float, log10: float) -> str:
    counts = f"{sentences:.0f} sentences, {tokens - sentences:.0f} words, {oovs:.0f} OOVs\n"
    scored = tokens - oovs - zeros
    ppl, ppl1 = (
        f"{np.power(10.0, -log10 / size):.7g}" if size > 0 else "undefined"
        for size in (scored, scored - sentences)
    )
    rest = f"{zeros:.0f} zeroprobs, logprob= {log10 + 0:.7g} ppl= {ppl} ppl1= {ppl1}\n"
    return counts + rest * bool(tokens)


def _encoded(vocab: Vocabulary, data: bytes) -> Packed:
    """The lines that are not blank. A marker in mid-sentence is scored as any word is."""
    words = split_words(data)
    ids, ends = ids_of(vocab, words), np.unique(words.line_ends[words.line_ends > 0])
    if PAUSE.encode() in data:
        spoken = ids_of(_PAUSE, words) < 0
        ids, ends = ids[spoken], offsets_of(spoken)[ends].astype(ends.dtype)
    return frame(ids, ends, (UNK, BOS, EOS))


def _scores(model: Model, text: Packed, lengths: bool) -> tuple[Array, Array]:
    """Each token's log10 probability and, if asked, the length of its n-gram in the model."""
    tables = model.tables
    lacking = text.ids >= tables.words  # the words of a later model, which end any context
    logprob, order = score(tables, ids := np.where(lacking, EOS, text.ids), text.offsets, BOS)
    order = np.where(lacking | (tables.unigrams[::2].take(ids) == -np.inf), 0, order)
    if lengths:  # a filler is not in the file, so the match is shorter
        opened = np.insert(ids, text.offsets[:-1], BOS)
        places = np.delete(
            np.arange(len(opened)), text.offsets[:-1] + np.arange(len(text.offsets) - 1)
        )
        for n in range(tables.order - 1, 1, -1):
            rows = np.flatnonzero(order == n)
            slots = slots_of(tables, opened[places[rows, None] + np.arange(1 - n, 1)])
            order[rows[np.isin(slots, tables.higher[n - 2].fillers)]] -= 1
    return np.where(lacking | (logprob < ZERO), -np.inf, logprob.astype(np.float64)), order


def _word_lines(words: list[str], text: Packed, log10: Array, orders: list[Array]) -> list[str]:
    spelled = np.array(words, object)[text.ids]
    before = np.roll(spelled, 1) + " ..."
    before[text.offsets[:-1]] = "<s> "
    tags = np.array(
        ["[OOV]", *(f"[{n}gram]" for n in range(1, max(map(np.max, orders)) + 1))], object
    )
    columns = spelled, before, np.sum([tags[each] for each in orders], 0), 10**log10, log10
    rows = zip(*(each.tolist() for each in columns), strict=True)
    return list(map("\tp( %s | %s) \t= %s %.7g [ %.7g ]\n".__mod__, rows))


def _details(block: Block, text: Packed, sums: Array, words: list[str]) -> str:
    lines = (b" ".join(each) for each in map(bytes.split, block.data.split(b"\n")) if each)
    spans = text.offsets.tolist()
    return "".join(
        f"{line.decode('utf-8', 'surrogateescape')}\n{''.join(words[a:b])}{_totals(*own)}\n"
        for line, a, b, own in zip(lines, spans, spans[1:], sums.tolist(), strict=False)
    )


def report(models: Sequence[Model], weights: Sequence[float], given: Given) -> None:
    """Score the exact mixture of models, of which each has the words of those before it."""
    vocab, debug, total = models[-1].encoder.vocab, given["debug"], np.zeros(5)
    spellings = list(vocab) if debug == 2 else []
    for block in text_blocks(given["ppl"]):
        if not len((text := _encoded(vocab, folded(given, block.data))).ids):
            continue
        scores, orders = zip(*(_scores(each, text, debug == 2) for each in models), strict=True)
        with np.errstate(divide="ignore", over="ignore"):
            log10 = np.log10(np.dot(weights, 10 ** np.array(scores))) if scores[1:] else scores[0]
            zero, unknown = log10 == -np.inf, text.ids == UNK
            columns = np.ones(len(zero)), zero & unknown, zero & ~unknown, np.where(zero, 0, log10)
            parts = (np.add.reduceat(each, text.offsets[:-1], dtype=np.float64) for each in columns)
            sums = np.column_stack([np.ones(len(text.offsets) - 1), *parts])
            total += sums.sum(0)
            if debug:
                words = _word_lines(spellings, text, log10, list(orders)) if debug == 2 else []
                sys.stdout.write(_details(block, text, sums, words))
    sys.stdout.write(f"file {given['ppl']}: {_totals(*total)}")
    sys.stdout.flush()
