"""Phrase boosting and a model over words inside whisper-tiny.

The defaults were chosen on the even clips of each set, so the figures are for the odd ones.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import product
from time import perf_counter
from typing import Any

import numpy as np
import soundfile
import torch
import transformers

import torchkn
from benchmarks.harness import Bench, change, table
from benchmarks.speech import ODD, SETS, Clip, Vocabulary, clips_of

WHISPER = "openai/whisper-tiny"
SEARCHES = {"greedy": 1, "3 beams": 3}
LIMIT = 128  # tokens; no clip needs half as many
_RESAMPLES, _TIMED_CLIPS = 2000, 10


class Whisper:
    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self.processor = transformers.AutoProcessor.from_pretrained(WHISPER)
        self.model = transformers.WhisperForConditionalGeneration.from_pretrained(WHISPER)
        self.model.to(bench.device)
        transformers.logging.set_verbosity_error()

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self._bench.train)

    @torch.no_grad()
    def encode(self, clip: Clip) -> torch.Tensor:
        audio, rate = soundfile.read(clip.audio)
        features = self.processor(audio, sampling_rate=rate, return_tensors="pt").input_features
        return self.model.get_encoder()(features.to(self.model.device)).last_hidden_state

    def heard(self, clip: Clip) -> torch.Tensor:
        """The encoder's output, which is kept between runs."""
        if not (path := self._bench.work / f"whisper-{clip.name}.npy").exists():
            np.save(path, self.encode(clip).cpu().numpy())
        return torch.from_numpy(np.load(path)).to(self.model.device)

    def generate(self, heard: torch.Tensor, beams: int, processors: Sequence[Any]) -> list[int]:
        return self.model.generate(
            encoder_outputs=transformers.modeling_outputs.BaseModelOutput(heard),
            logits_processor=transformers.LogitsProcessorList(processors),
            num_beams=beams,
            language="en",
            task="transcribe",
            max_new_tokens=LIMIT,
            force_unique_generate_call=True,
        )[0].tolist()

    def fusion(self, name: str) -> torchkn.ShallowFusion:
        """With a model of the novels for the audiobooks, and of other calls for the earnings."""
        bench = self._bench
        own = None if name == SETS[0] else bench.plain(bench.data / f"speech/{name}/train.txt.xz")
        return torchkn.ShallowFusion(bench.ours(own), self.processor)

    def boost(self, clip: Clip, distractors: int) -> torchkn.PhraseBoost:
        return torchkn.PhraseBoost(self.vocabulary.phrases(clip, distractors), self.processor)


def _change(new: Any, old: Any) -> str:
    """An error rate, and its relative change with a paired bootstrap's 95% interval.

    Both are [clips, 2]: errors and words.
    """
    drawn = np.random.default_rng(0).integers(len(new), size=(_RESAMPLES, len(new)))
    ratios = new[drawn, 0].sum(1) / old[drawn, 0].sum(1).clip(1)
    low, high = np.percentile(100 * (ratios - 1), [2.5, 97.5])
    rate, change = new[:, 0].sum() / new[:, 1].sum(), new[:, 0].sum() / old[:, 0].sum() - 1
    shown = f"{100 * rate:.2f}"
    return shown if new is old else f"{shown} ({change:+.1%}; {low:+.0f} to {high:+.0f})"


def _accuracy(whisper: Whisper, clips: list[Clip], fusion: Any) -> Iterator[list[Any]]:
    found: dict[tuple[str, str], list[list[int]]] = {}
    for clip in clips:
        heard, short = whisper.heard(clip), whisper.boost(clip, 100)
        settings = {
            "nothing": [],
            "100 distractors": [short],
            "10,000 distractors": [whisper.boost(clip, 10_000)],
            "model over words": [fusion],
            "the model and 100 distractors": [fusion, short],
        }
        for (search, beams), (name, processors) in product(SEARCHES.items(), settings.items()):
            ids = whisper.generate(heard, beams, processors)
            text = whisper.processor.decode(ids, skip_special_tokens=True)
            row = [*whisper.vocabulary.errors(clip, text), len(ids) >= LIMIT]
            found.setdefault((search, name), []).append(row)
    for (search, name), rows in found.items():
        counts = np.array(rows)
        kinds = [counts[:, 0:4:2], counts[:, 1:4:2], counts[:, 0:4:2] + counts[:, 1:4:2]]
        if name == "nothing":
            plain = kinds
        yield [search, name, *map(_change, kinds, plain), int(counts[:, 4].sum())]


def run(bench: Bench) -> None:
    whisper = Whisper(bench)
    for name in SETS:
        clips = clips_of(bench.data / "speech" / name, ODD)
        words = [word for clip in clips for word in clip.words]
        rare = sum(word not in whisper.vocabulary.common for word in words)
        table(
            f"Errors in percent, {name}: {len(clips)} clips, {len(words):,} words, {rare} rare",
            ["search", "added", "rare words", "other words", "WER", "loops"],
            _accuracy(whisper, clips, whisper.fusion(name)),
        )


class _Timed:
    def __init__(self, work: Callable[..., Any]) -> None:
        self._work, self.seconds, self.calls = work, 0.0, 0

    def __call__(self, first: Any, second: Any) -> Any:
        start = perf_counter()
        result = self._work(first, second)
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        self.seconds, self.calls = self.seconds + perf_counter() - start, self.calls + 1
        return result


def _costs(whisper: Whisper, clips: list[Clip]) -> Iterator[list[Any]]:
    """The time inside the processor, beside that of the rest of the same `generate` calls."""
    heard, fusion = [whisper.heard(clip) for clip in clips], whisper.fusion(SETS[0])
    makers = {
        "`PhraseBoost`, 100 phrases": partial(whisper.boost, distractors=100),
        "`PhraseBoost`, 10,000 phrases": partial(whisper.boost, distractors=10_000),
        "`ShallowFusion`, over words": lambda clip: fusion,
    }
    for (name, make), (search, beams) in product(makers.items(), SEARCHES.items()):
        whisper.generate(heard[0], beams, [make(clips[0])])
        processors, start = [_Timed(make(clip)) for clip in clips], perf_counter()
        for own, processor in zip(heard, processors, strict=True):
            whisper.generate(own, beams, [processor])
        whole, inside = perf_counter() - start, sum(each.seconds for each in processors)
        steps, rest = sum(each.calls for each in processors), whole - inside
        yield [name, search, 1e3 * rest / steps, 1e3 * inside / steps, change(whole, rest)]


def time(bench: Bench) -> None:
    table(
        "Time for each step of whisper-tiny's decoder, one clip at a time, without the encoder",
        ["processor", "search", "Whisper, ms", "processor, ms", "change"],
        _costs(Whisper(bench), clips_of(bench.data / "speech" / SETS[0], ODD)[:_TIMED_CLIPS]),
    )
