"""Text as SRILM and KenLM read it: as bytes, in which each spelling is a word of its own."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import closing

import numpy as np

from torchkn.errors import TorchknError
from torchkn.estimate.corpus import Corpus
from torchkn.runtime.arrays import Array
from torchkn.runtime.columns.column import Column
from torchkn.runtime.columns.workspace import Workspace
from torchkn.runtime.files import check_not_input, check_writable, writing
from torchkn.text.encoder import Encoder
from torchkn.text.lexicon import Lexicon
from torchkn.text.normaliser import Normaliser
from torchkn.text.reader import Block, read_blocks
from torchkn.text.vocabulary import EOS, MARKERS, Vocabulary, as_lines, spellings, vocabulary_of
from torchkn.text.words import split_words
from torchkn_programs.flags import Given

PAUSE = "-pau-"  # SRILM gives it no probability, and skips it in scoring
_COMMENT = re.compile(rb"(?m)^##.*")


def check_files(inputs: Iterable[str | None], outputs: Iterable[str | None]) -> None:
    """Refuse before the work, so that no output is left without the others."""
    given = list(filter(None, inputs))
    if given.count("-") > 1:
        raise TorchknError("standard input can be read only once; give a file for the others")
    for path in set(given) - {"-"}:
        os.stat(path)
    for path in set(filter(None, outputs)) - {"-"}:
        if path.endswith((".Z", ".7z")):
            raise TorchknError(f"{path}: this compression is not supported; use .gz, .bz2 or .xz")
        check_writable(path)


def check_kept(texts: Iterable[str | None], outputs: Iterable[str | None]) -> None:
    for path in filter(None, outputs):
        check_not_input(path, filter(None, texts))


def text_blocks(path: str, comments: bool = True) -> Iterator[Block]:
    """With `comments`, a line that starts with ## is blank."""
    with closing(read_blocks(path, raw=True)) as blocks:
        for block in blocks:
            data = block.data.replace(b"\r", b" ")
            if (at := data.find(0)) >= 0:
                raise block.error(data.count(b"\n", 0, at), "a NUL byte: this is not text")
            yield block._replace(
                data=_COMMENT.sub(b"", data) if comments and b"##" in data else data
            )


def folded(given: Given, data: bytes) -> bytes:
    """SRILM's -tolower changes only ASCII letters."""
    return data.lower() if given["tolower"] else data


def ids_in(lexicon: Lexicon, data: bytes) -> Array:
    """The ids of a text's words, of which the new ones are added."""
    return lexicon.look_up(*split_words(data)[:2], grow=True)


def listed_words(given: Given, path: str | None) -> bytes:
    """The first word of each line, so that Kaldi's words.txt is such a list."""
    lines = (
        line for block in (text_blocks(path) if path else ()) for line in block.data.split(b"\n")
    )
    return folded(given, b"".join(word + b"\n" for line in lines for word in line.split()[:1]))


def first_words(given: Given, listed: bytes) -> Lexicon:
    """The markers, with -map-unk's spelling, and then the listed words."""
    unknown = folded(given, os.fsencode(given["map-unk"])).decode("utf-8", "surrogateescape")
    lexicon = Lexicon(*spellings(vocabulary_of([unknown, *MARKERS[1:]])))
    if listed:
        ids_in(lexicon, listed)
    return lexicon


def encoder_of(lexicon: Lexicon) -> Encoder:
    return Encoder(Vocabulary(*(each.copy() for each in lexicon.contents())), Normaliser(nfc=False))


def events(encoder: Encoder, given: Given) -> Array:
    """[V] mask of the words to which SRILM gives probability."""
    mask = encoder.predicted()
    mask[encoder.vocab.index(PAUSE)] = False
    mask[encoder.vocab.unk_id] = given["unk"]
    return mask


def corpus_of(space: Workspace, lexicon: Lexicon, sentences: Iterable[Array]) -> Corpus:
    """`sentences` are blocks of ids, and may add words to the lexicon as they come."""
    pieces, waiting = [], [np.full(1, EOS, np.int32)]
    for ids in sentences:
        if sum(map(len, waiting)) >= space.block:
            pieces, waiting = [*pieces, space.store(np.concatenate(waiting))], []
        waiting.append(ids)
    stream: Column = space.column([*pieces, space.store(np.concatenate(waiting))], np.int32)
    space.set_aside(2 * lexicon.nbytes, "the vocabulary")
    return Corpus(encoder_of(lexicon), stream)


def write_vocab(path: str, vocab: Vocabulary) -> None:
    words = {*as_lines(vocab).split(b"\n")[:-1], PAUSE.encode()}
    with writing(path) as file:
        file.write(b"".join(word + b"\n" for word in sorted(words)))
