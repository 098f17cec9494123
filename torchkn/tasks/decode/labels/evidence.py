"""Settling the description of the labels: from what is stated, their names, and the logits."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from torchkn.errors import TorchknError, warn
from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.labels.boundaries import (
    BYTE_SPACE,
    BYTE_TABLES,
    PIECE_SPACE,
    SPACE_NAMES,
    Boundary,
    in_unspaced_script,
    parse_boundary,
    spell_bytes,
    texts_of,
)
from torchkn.tasks.decode.labels.description import GIVEN, Evidence, Labels, Listing
from torchkn.tasks.decode.labels.files import read_listing

_BLANK = re.compile(r"|[<\[_]+(ctc|(ctc[-_]?)?(blank|blk|blnk)([-_]\w+)?)[>\]_]+", re.IGNORECASE)
_MAYBE_BLANK = ("<pad>", "[pad]", "<eps>", "<epsilon>")
_CONTROL = re.compile(r"</?[a-z_|][^<>\s]*>|\[[a-z_]{3,}\d*\]|<unused \d+>", re.IGNORECASE)
# Each with the pattern of a label that shows it, and the share of labels that must. First wins.
_MARKED = (
    (Boundary("start", PIECE_SPACE), f"{PIECE_SPACE}.", 0),
    (Boundary("end", PIECE_SPACE), f".+{PIECE_SPACE}$", 0),
    (Boundary("delimiter", PIECE_SPACE), PIECE_SPACE, 0),
    (Boundary("bytes"), f"{BYTE_SPACE}[A-Za-z]", 0),
    (Boundary("join-left", "##"), "##[^#]", 0),
    (Boundary("end", "</w>"), ".+</w>$", 0),
    (Boundary("join-right", "@@"), ".*[^@]@@$", 0),
    (Boundary("end", "_EOW"), ".*_EOW$", 0),
    (Boundary("start", " "), r" \w", 0),
    (Boundary("start", "_"), r"_[^\W_]", 0.05),
    (Boundary("end", "_"), r".*[^\W_]_$", 0.05),
    (Boundary("start", "|"), r"\|\w", 0.05),
    (Boundary("end", "|"), r".*\w\|$", 0.05),
)
_BY_NAME, _BY_WIDTH, _BY_FRAMES = "by name", "by the logits' width", "it wins most frames"
_NO_BLANK, _NO_ID_0 = "no label is named as one", "no label has that id"
_CLEAR_LEAD = 0.5  # a frame's winner is this far ahead, as a logit or as a probability


def _graph_symbols(names: Sequence[str]) -> int:
    """How many of the last labels are `#0`, `#1` and so on, which only a decoding graph uses."""
    count = len(names) - names.index("#0") if "#0" in names else 0
    return count if all(names[k - count] == f"#{k}" for k in range(count)) else 0


def _find_blank(listing: Listing) -> tuple[int, str]:
    names = listing.names
    if listing.blank is not None:
        return listing.blank, listing.evidence.blank
    named = [k for k, name in enumerate(names) if _BLANK.fullmatch(name)]
    if named := [k for k in named if names[k] or listing.padding is None]:
        return min(named, key=lambda k: len(names[k]) > 0), _BY_NAME
    if listing.padding is not None:
        return listing.padding, "the tokenizer's padding"
    lowered = [name.lower() for name in names]
    for name in _MAYBE_BLANK:
        if name in lowered:
            return lowered.index(name), _BY_NAME
    if names[0] == "<unused 0>":  # as in ESPnet's and EESEN's lists
        return 0, _NO_ID_0
    if names[0] == "-" and "|" in names:  # torchaudio's
        return 0, _BY_NAME
    if "_" in (names[0], names[-1]):
        return names.index("_"), _BY_NAME
    return len(names), _NO_BLANK


def _find_boundary(listing: Listing, names: Sequence[str]) -> tuple[Boundary, str]:
    """`names` are those that write something."""
    if listing.boundary is not None:
        return listing.boundary, listing.evidence.boundary
    for kind in BYTE_TABLES:
        if spell_bytes(kind, names):
            return Boundary(kind), "by their letters"
    for boundary, pattern, share in _MARKED:
        if (count := sum(map(bool, map(re.compile(pattern).match, names)))) > share * len(names):
            return boundary, _BY_NAME if boundary.kind == "delimiter" else f"marked in {count:,}"
    if listing.delimiter in names:
        return Boundary("delimiter", str(listing.delimiter)), "the tokenizer says so"
    spelled = {name.lower(): name for name in names}
    for name in (" ", *SPACE_NAMES, "|", "\N{OPEN BOX}"):
        if name in spelled:
            return Boundary("delimiter", spelled[name]), _BY_NAME
    spaced = [name for name, no in zip(names, in_unspaced_script(names), strict=True) if not no]
    if 5 * sum(sum(map(str.isalpha, name)) > 1 for name in spaced) > len(names):
        return Boundary("each"), "many are long, and none is marked"
    if "_" in names and 2 * len(spaced) > len(names):
        return Boundary("delimiter", "_"), "no other label could"
    return Boundary("none"), "no label is a space or is marked"


def _find_silent(listing: Listing) -> tuple[set[str], str]:
    names = listing.names
    unused = {name for name in names if name.startswith("<unused ")}
    unused.update(names[len(names) - _graph_symbols(names) :])
    if listing.silent is not None:
        return unused | listing.silent, GIVEN
    named = unused.union(filter(_CONTROL.fullmatch, names))
    spaces = {listing.delimiter, *(name for name in named if name.lower() in SPACE_NAMES)}
    if listing.boundary is not None:
        spaces.add(listing.boundary.mark)
    why = _BY_NAME if listing.special - spaces <= named else "the tokenizer's special tokens"
    return (named | listing.special) - spaces, why


def settle(listing: Listing, with_blank: bool = True) -> Labels:
    """Describe labels before any logits are seen. A blank that is missing is added last."""
    blank, for_blank = _find_blank(listing) if with_blank else (-1, "")
    names = listing.names + [""] * (blank == len(listing.names))
    blank = blank % len(names) if with_blank else blank
    silent, for_silent = _find_silent(listing)
    writes = [k != blank and name not in silent and name != "" for k, name in enumerate(names)]
    written = [name for name, own in zip(names, writes, strict=True) if own]
    boundary, for_boundary = _find_boundary(listing, written)
    space = None if for_boundary == GIVEN else listing.delimiter
    texts = [
        b"" if not own else b" " if name == space else text
        for name, text, own in zip(names, texts_of(names, boundary), writes, strict=True)
    ]
    evidence = Evidence(for_blank, for_boundary, for_silent)
    return Labels(names, texts, blank, boundary, evidence, listing)


def _overruled(listing: Listing, blank: Any, boundary: str | None, silent: Any) -> Listing:
    names, evidence = listing.names, listing.evidence
    if isinstance(blank, str):
        if blank not in names:
            raise TorchknError(f"the blank, {blank!r}, is not among the labels")
        blank = names.index(blank)
    if blank is not None:
        if not isinstance(blank, Integral) or not -len(names) <= int(blank) <= len(names):
            raise TorchknError(f"the blank's id, {blank}, is outside the {len(names):,} labels")
        listing, evidence = replace(listing, blank=int(blank)), evidence._replace(blank=GIVEN)
    if boundary is not None:
        parsed, evidence = parse_boundary(boundary), evidence._replace(boundary=GIVEN)
        if not any(map(parsed.marks, names)):
            raise TorchknError(f"no label has the mark of the word boundary {boundary!r}")
        listing = replace(listing, boundary=parsed)
    if silent is not None:
        listed = frozenset(silent.split() if isinstance(silent, str) else silent)
        if missing := sorted(map(repr, listed.difference(names))):
            raise TorchknError(f"the silent label {missing[0]} is not among the labels")
        listing = replace(listing, silent=listed)
    return replace(listing, evidence=evidence)


def read_labels(
    source: Any,
    blank: int | str | None = None,
    word_boundary: str | None = None,
    silent: str | Iterable[str] | None = None,
) -> Labels:
    """From anything that `read_listing` takes. The other arguments overrule the evidence."""
    if isinstance(source, Labels):
        return source
    listing = read_listing(source)
    try:
        return settle(_overruled(listing, blank, word_boundary, silent))
    except TorchknError as error:
        raise TorchknError(f"{listing.source}: " * bool(listing.source) + str(error)) from None


def _wins(frames: Array) -> Array:
    """The share of these frames that each column wins clearly; all 0 if there are few frames."""
    if min(len(frames) // 8, frames.shape[1] // 2) == 0:
        return np.zeros(max(frames.shape[1], 1))
    second, first = np.partition(frames, -2, 1)[:, -2:].T
    clear = frames.argmax(1)[first > second + _CLEAR_LEAD]
    return np.bincount(clear, minlength=frames.shape[1]) / len(frames)


def _restated(listing: Listing, names: list[str], blank: int, why: str) -> Labels:
    why = GIVEN if listing.evidence.blank == GIVEN else why
    evidence = listing.evidence._replace(blank=why)
    return settle(replace(listing, names=names, blank=blank, evidence=evidence))


def _with_one_more(
    labels: Labels, listing: Listing, names: list[str], leader: int | None
) -> Labels:
    """For logits that have one column more than there are names."""
    why, name = labels.evidence.blank, labels.names[labels.blank]
    if why == _NO_ID_0:  # ESPnet adds its end marker as well
        return _restated(listing, [*names, "<eos>"], 0, why)
    if why == GIVEN and listing.blank is not None:
        if listing.blank >= 0 and (_BLANK.fullmatch(name) or name.lower() in _MAYBE_BLANK):
            return labels
        at = listing.blank % (len(names) + 1)
    elif why == _NO_BLANK:
        at = 0 if leader == 0 else len(names)
    elif listing.blank is not None or _BLANK.fullmatch(name) or leader == labels.blank:
        return labels
    else:
        at = len(names)
    why = _BY_WIDTH if at else _BY_FRAMES
    return _restated(listing, [*names[:at], "", *names[at:]], at, why)


def _refitted(labels: Labels, listing: Listing, width: int, leader: int | None) -> Labels:
    """`leader` is the column that wins most frames, if that casts doubt on the blank."""
    names = listing.names[: len(listing.names) - _graph_symbols(listing.names)]
    if width == len(names) + 1:
        return _with_one_more(labels, listing, names, leader)
    if names[0] in ("<eps>", "<unused 0>") and 0 < labels.blank <= width == len(names) - 1:
        return _restated(listing, names[1:], labels.blank - 1, _BY_WIDTH)  # ids count from 1
    if width < len(names) and not listing.doubt and not _fits(labels, width):
        spare = (n in listing.added or _CONTROL.fullmatch(n) for n in names[width:])
        if all(spare) and (labels.blank < width or labels.blank == listing.padding):
            padding = listing.padding if labels.blank < width else None
            return settle(replace(listing, names=names[:width], padding=padding))
    guessed = listing.blank is None and not listing.doubt
    if guessed and leader is not None and width <= len(names):
        text = labels.texts[leader]
        if text != b" " and not any(map(str.isalnum, text.decode(errors="replace"))):
            return _restated(listing, names, leader, _BY_FRAMES)
    return labels


def _fits(labels: Labels, width: int) -> bool:
    """A tokenizer may list control tokens past the acoustic model's last label."""
    least = len(labels.texts) if labels.listing and labels.listing.doubt else labels.blank + 1
    return least <= width <= len(labels.texts) and not any(labels.texts[width:])


def check_width(labels: Labels, width: int) -> None:
    if _fits(labels, width):
        return
    size, listing = len(labels.texts), labels.listing
    added = labels.names[-1] == "" and (listing is None or len(listing.names) < size)
    if listing is None:
        advice = ""
    elif listing.doubt:
        advice = f"; {listing.doubt}"
    elif added and width == size - 1:
        advice = "; if one of the others is the blank, name it with --blank (blank= in Python)"
    elif listing.language:
        advice = f"; they are for {listing.language!r}, and --language chooses another"
    elif width == size + 1 and not added:
        advice = f"; if the last column is the blank, give --blank {size} (blank= in Python)"
    else:
        advice = "; give --labels those of the acoustic model that made the logits"
    raise TorchknError(
        f"the logits have {width:,} columns, but there are {size:,} labels"
        + (f" in {listing.source}" if listing and listing.source else "")
        + " with the blank that was added last" * added
        + advice
    )


def fit_logits(labels: Labels, frames: Array) -> Labels:
    """Settle the labels again with some `[T, V]` logits. They are returned if nothing changes."""
    wins, width = _wins(frames), frames.shape[1]
    leader = int(wins.argmax()) if wins.max() >= 1 / 3 else None
    if labels.listing is not None:
        # A blank that was only assumed to be last may be a label, which wins some frames too.
        least = wins.max() / 3 * (labels.evidence.blank == _NO_BLANK)
        rival = None if _fits(labels, width) and wins[labels.blank] > least else leader
        fitted = _refitted(labels, labels.listing, width, rival)
        labels = labels if (fitted.texts, fitted.blank) == (labels.texts, labels.blank) else fitted
    check_width(labels, width)
    if leader is not None and labels.texts[leader] and len(frames) >= 16 and not wins[labels.blank]:
        warn(
            f"the label {labels.names[leader]!r} wins {wins[leader]:.0%} of the frames, and the "
            f"blank none; if column {leader} is the blank, give --blank {leader} (blank= in Python)"
        )
    return labels
