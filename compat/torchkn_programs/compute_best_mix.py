"""SRILM's `compute-best-mix`: a mixture's weights by EM, from reports of `ngram -debug 2 -ppl`."""

import re
import sys

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import Array
from torchkn_programs.flags import UsageError, number, parse
from torchkn_programs.text import text_blocks

_TOKEN = re.compile(rb"(?m)^\s*p\( (\S+) \| .* \[ (\S+) \](?: \*(\S+))?")
_SETTINGS = {
    "lambda": lambda text: list(map(number(float, 0, 1), text.split())),
    "precision": number(float, 1e-12),
}


def _tokens(path: str) -> tuple[list[bytes], Array]:
    """(the words, their probabilities)."""
    rows = [row for block in text_blocks(path) for row in _TOKEN.findall(block.data)]
    if not rows or any(row[2] for row in rows):
        raise TorchknError(f"{path}: this is not what `ngram -debug 2 -ppl` prints")
    try:
        log10 = np.array([float(row[1]) for row in rows])
    except ValueError:
        log10 = np.array([np.nan])
    if not (log10 < 1).all():
        raise TorchknError(f"{path}: a word's log-probability is not a number of 0 or less")
    return [row[0] for row in rows], 10**log10


def _shown(weights: Array) -> str:
    return "(" + " ".join(f"{each:g}" for each in weights) + ")"


def run(words: list[str]) -> None:
    parse({}, words, loose := [])
    settings, paths = {"lambda": [0.5], "precision": 0.001}, []
    for each in loose:
        if not (setting := re.fullmatch(r"(?s)(\w+)=(.*)", each)):
            paths.append(each)
        elif setting[1] not in _SETTINGS:
            raise UsageError(f"{setting[1]}= is not supported by torchkn's stand-in")
        else:
            try:
                settings[setting[1]] = _SETTINGS[setting[1]](setting[2])
            except ValueError as error:
                raise UsageError(f"{setting[1]}= {error}") from None
    first, paths = settings["lambda"], paths or ["-"]
    missing = len(paths) - len(first)
    weights = np.array(first + [(1 - sum(first)) / max(missing, 1)] * missing)
    if missing < 0 or weights.min() <= 0:
        raise UsageError("lambda= needs a weight above 0 for each file, and no more weights")
    spelled, scores = zip(*map(_tokens, paths), strict=True)
    for path, own in zip(paths[1:], spelled[1:], strict=True):
        if len(own) != len(spelled[0]):
            raise TorchknError(
                f"{path}: it has {len(own):,} words, but {paths[0]} has {len(spelled[0]):,}"
            )
        if any(a != b and b"<unk>" not in (a, b) for a, b in zip(own, spelled[0], strict=True)):
            warn(f"{path}: its words differ from those of {paths[0]}")
    chances = np.array(scores)[:, np.any(scores, 0)]  # [models, words]
    if not chances.size:
        raise TorchknError(f"{paths[0]}: no model knows any of the words")
    step, before = 0, np.inf
    while np.abs(weights - before).max() > settings["precision"]:
        step, before, mixed = step + 1, weights, weights @ chances
        ppl = np.exp(-np.log(mixed).mean())
        print(f"iteration {step}, lambda = {_shown(weights)}, ppl = {ppl:g}", file=sys.stderr)
        weights = weights * (chances / mixed).mean(1)
    print(f"{chances.shape[1]} non-oov words, best lambda {_shown(weights)}")
    print(f"pairwise cumulative lambda {_shown(np.append(1, (weights / weights.cumsum())[1:]))}")
