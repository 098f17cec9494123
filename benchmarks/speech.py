"""The two sets of recordings, their rare words, and their errors."""

import random
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import jiwer

from benchmarks.harness import lines

SETS = ("audiobooks", "earnings")
EVEN, ODD, ALL = slice(0, None, 2), slice(1, None, 2), slice(None)  # of a set's clips
_COMMON = 5000  # the novels' most frequent words; all others are rare (Le et al., 2021)


class Clip(NamedTuple):
    name: str
    audio: Path
    words: list[str]


def words_of(text: str) -> list[str]:
    """In lowercase and without punctuation. Numbers are compared as they are written."""
    return re.findall(r"\w+(?:'\w+)*", text.lower().replace("\u2019", "'"))


def clips_of(folder: Path, part: slice) -> list[Clip]:
    pairs = [line.split(" ", 1) for line in lines(folder / "reference.txt")][part]
    return [Clip(name, folder / f"audio/{name}.flac", words_of(text)) for name, text in pairs]


class Vocabulary:
    """Which words are rare, and the lists to boost."""

    def __init__(self, corpus: Path) -> None:
        counts: Counter[str] = Counter()
        with open(corpus, encoding="utf-8") as file:
            while block := file.read(1 << 22) + file.readline():
                counts.update(block.split())
        ranked = [word for word, _ in counts.most_common()]
        self.common, self._rare = set(ranked[:_COMMON]), ranked[_COMMON:]

    def phrases(self, clip: Clip, distractors: int) -> list[str]:
        own = {word for word in clip.words if word not in self.common}
        return sorted(own.union(random.Random(clip.name).sample(self._rare, distractors)))

    def recalled(self, clip: Clip, text: str) -> tuple[int, int]:
        """(the rare words that are written, all the rare words)."""
        rare = Counter(word for word in clip.words if word not in self.common)
        return (rare & Counter(words_of(text))).total(), rare.total()

    def errors(self, clip: Clip, text: str) -> list[int]:
        """[errors on rare words, on others, rare words, others]. Insertions count by their word."""
        written, wrong = words_of(text), []
        for part in jiwer.process_words(" ".join(clip.words), " ".join(written)).alignments[0]:
            if part.type == "insert":
                wrong += written[part.hyp_start_idx : part.hyp_end_idx]
            elif part.type != "equal":
                wrong += clip.words[part.ref_start_idx : part.ref_end_idx]
        kinds = [Counter(word in self.common for word in each) for each in (wrong, clip.words)]
        return [each[common] for each in kinds for common in (False, True)]
