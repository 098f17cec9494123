"""KenLM's `lmplz`: interpolated modified Kneser-Ney, from standard input to standard output."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from torchkn.cli import lmplz_flags
from torchkn.errors import TorchknError
from torchkn.estimate.options import Options
from torchkn.formats.arpa.write import ArpaWriter
from torchkn.models.backoff.train import estimate_arpa
from torchkn.models.trainer import workspace_for
from torchkn.runtime.arrays import Array, offsets_of
from torchkn.runtime.progress import progress_line
from torchkn.runtime.threads import ordered_map
from torchkn.text.encoder import fresh_lexicon
from torchkn.text.lexicon import Lexicon
from torchkn.text.packed import frame
from torchkn.text.reader import display_name
from torchkn.text.vocabulary import BOS, EOS, MARKERS, UNK
from torchkn.text.words import split_words
from torchkn_programs import text
from torchkn_programs.flags import UsageError, refuse_warnings


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(message)


def _parse(words: list[str]) -> Namespace:
    parser = _Parser("lmplz", description="torchkn's stand-in, whose flags mean what lmplz's do.")
    add = parser.add_argument
    add("-o", "--order", type=int, required=True)
    add("-S", "--memory", dest="sort_memory")
    add("-T", "--temp_prefix")
    add("--text", default="-")
    add("--arpa", default="-")
    add("--prune", type=int, nargs="+", action="extend")
    add("--discount_fallback", type=float, nargs="*")
    add("--skip_symbols", action="store_true")
    add("--interpolate_unigrams", nargs="?", choices=["1", "true"])
    add("--verbose_header", action="store_true", help="this adds no comments here")
    for flag in ("--minimum_block", "--sort_block", "--block_count", "--vocab_estimate"):
        add(flag, help="this changes no result, and is not needed")
    parser.set_defaults(memory=None, temp_dir=None)
    # lmplz skips words that follow no flag. ESPnet passes "-", and NeMo an empty string.
    pairs = zip(words, ["", *words], strict=False)
    kept = [word for word, last in pairs if word not in ("", "-") or last in ("--text", "--arpa")]
    given, others = parser.parse_known_args(kept)
    if others:
        raise UsageError(f"{others[0]} is not supported by torchkn's stand-in; see --help")
    return given


def _sentences(given: Namespace, lexicon: Lexicon) -> Iterator[Array]:
    """A blank line is a sentence too."""
    blocks = text.text_blocks(given.text, comments=False)
    for block, words in ordered_map(lambda each: (each, split_words(each.data)), blocks, 2):
        ids, ends = lexicon.look_up(*words[:2], grow=True), words.line_ends
        if (special := ids < len(MARKERS)).any():
            if not given.skip_symbols:
                line = int(np.searchsorted(ends, at := special.argmax(), "right"))
                cause = f"{MARKERS[ids[at]]} is not allowed in the text; --skip_symbols drops it"
                raise block.error(line, cause)
            ids, ends = ids[~special], offsets_of(~special)[ends].astype(ends.dtype)
        yield frame(ids, ends, (UNK, BOS, EOS)).ids


def run(words: list[str]) -> None:
    given, lexicon = _parse(words), fresh_lexicon()
    options = Options(
        order=given.order,
        prune=given.prune,
        discount_fallback=given.discount_fallback or None,
        **lmplz_flags.options(given),
    )
    text.check_files([given.text], [given.arpa])
    text.check_kept([given.text], [given.arpa])
    with progress_line(), workspace_for(options) as space:
        corpus = text.corpus_of(space, lexicon, _sentences(given, lexicon))
        if lexicon.count == len(MARKERS):
            raise TorchknError(f"{display_name(given.text)}: there are no words to train on")

        def estimate() -> None:
            estimate_arpa(
                space,
                corpus,
                options,
                None,
                lambda *model: ArpaWriter(given.arpa, *model, False),
                tables=False,
            )

        if given.discount_fallback is None:
            refuse_warnings(".*cannot be estimated", "give --discount_fallback", estimate)
        else:
            estimate()
