"""The table of n-best formats, and telling them apart."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from torchkn.errors import TorchknError
from torchkn.runtime.files import PathLike
from torchkn.runtime.progress import progress
from torchkn.tasks.rescore.formats import (
    espnet,
    fairseq,
    json_lines,
    kaldi,
    moses,
    nemo,
    sockeye,
    srilm,
    tabular,
    vosk,
)
from torchkn.tasks.rescore.formats.source import Format, Source
from torchkn.tasks.rescore.nbest import NBest

# By the name that --format takes. The first that fits is used, so the more specific come first.
FORMATS = {
    "espnet": espnet.FORMAT,
    "sockeye": sockeye.FORMAT,
    "vosk": vosk.FORMAT,
    "jsonl": json_lines.FORMAT,
    "csv": tabular.FORMAT,
    "tsv": tabular.FORMAT,
    "fairseq": fairseq.FORMAT,
    "moses": moses.FORMAT,
    "marian": moses.FORMAT,
    "kaldi": kaldi.FORMAT,
    "nemo": nemo.FORMAT,
    "srilm": srilm.FORMAT,
}


def _detect(source: Source) -> Format:
    if not source.is_folder and not source.head:
        raise TorchknError(f"{source.name}: there are no hypotheses")
    if found := next((each for each in FORMATS.values() if each.fits(source)), None):
        return found
    raise TorchknError(
        f"{source.name}: the folder has neither ESPnet's output.N/1best_recog nor Kaldi's text, "
        "ac_cost and lm_cost, nor SRILM's lists"
        if source.is_folder
        else f"{source.name}: not an n-best list in any of the formats {', '.join(FORMATS)}; "
        "a table's header must name id, text and score"
    )


def files_of(path: PathLike) -> list[PathLike]:
    """What reading a list may read, and so what no output may replace."""
    return [path, *(file for each in FORMATS.values() for file in each.files(Path(path)))]


def read_nbest(
    path: PathLike,
    format: str | None = None,
    encoding: str | None = None,
    beam_size: int | None = None,
    utterances: int | None = None,
    wanted: Sequence[str] = (),
) -> NBest:
    """`beam_size`, or else the number of `utterances`, divides a list that has no ids."""
    if format is not None and format not in FORMATS:
        raise TorchknError(f"--format {format} is not one of {', '.join(FORMATS)}")
    with (
        progress("reading", None, " lines") as advance,
        closing(Source(path, encoding, beam_size, utterances, advance, wanted)) as source,
    ):
        found = (FORMATS[format] if format else _detect(source)).read(source)
    if not found.texts:
        raise TorchknError(f"{found.name}: there are no hypotheses")
    if wanted and not found.fields:
        raise TorchknError(f"{found.name}: this format has no named fields, such as {wanted[0]!r}")
    return found
