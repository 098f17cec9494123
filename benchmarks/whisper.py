"""whisper-tiny from files to text: torchkn beside transformers' `generate` and faster-whisper."""

import json
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from time import perf_counter
from typing import Any

import jiwer
import soundfile

import torchkn
from benchmarks.boosting import WHISPER, Whisper
from benchmarks.harness import Bench, process, table, times
from benchmarks.speech import Clip, clips_of, words_of

_CLIPS, _BEAMS, _BATCH, _ROUNDS = slice(0, None, 10), 3, 4, 3
Outcome = tuple[float, list[str]]  # seconds and texts


def _generate(whisper: Whisper, clips: list[Clip]) -> list[str]:
    texts = []
    for start in range(0, len(clips), _BATCH):
        audio = [soundfile.read(each.audio)[0] for each in clips[start : start + _BATCH]]
        inputs = whisper.processor(audio, sampling_rate=16000, return_tensors="pt")
        ids = whisper.model.generate(
            inputs.input_features.to(whisper.model.device),
            num_beams=_BEAMS,
            language="en",
            task="transcribe",
        )
        texts += whisper.processor.batch_decode(ids, skip_special_tokens=True)
    return texts


def _timed(transcribe: Callable[[list[Clip]], list[str]], clips: list[Clip]) -> Outcome:
    transcribe(clips[:1])
    start, texts = perf_counter(), transcribe(clips)
    return perf_counter() - start, texts


def _peer(bench: Bench, precision: str, hotwords: list[str], clips: list[Clip]) -> Outcome:
    """With the same weights, and one search for each clip. NumPy's threads would slow it down."""
    if not (folder := bench.work / "whisper-ctranslate2").exists():
        from ctranslate2.converters import TransformersConverter

        TransformersConverter(WHISPER, copy_files=["tokenizer.json"]).convert(str(folder))
    model = {"model_size_or_path": str(folder), "device": str(bench.device).partition(":")[0]}
    search = {"language": "en", "beam_size": _BEAMS, "temperature": 0, "without_timestamps": True}
    job = {
        "model": model | {"compute_type": precision, "cpu_threads": bench.cores},
        "search": search | {"hotwords": ", ".join(hotwords)},
        "paths": [str(each.audio) for each in clips],
    }
    command = [sys.executable, "-m", "benchmarks.whisper_peer", json.dumps(job)]
    process(command, stdout=(report := bench.work / "report"), OPENBLAS_NUM_THREADS=1)
    return tuple(json.loads(report.read_text()))


def sides(bench: Bench, whisper: Whisper, hotwords: list[str]) -> dict[str, Callable[..., Outcome]]:
    ours = torchkn.SpeechRecogniser(WHISPER, language="en", device=bench.device)

    def recognise(hotwords: list[str] | None, clips: list[Clip]) -> list[str]:
        return [found.text for found in ours([each.audio for each in clips], hotwords=hotwords)]

    return {
        "`generate`": partial(_timed, partial(_generate, whisper)),
        "torchkn": partial(_timed, partial(recognise, None)),
        "torchkn with hotwords": partial(_timed, partial(recognise, hotwords)),
        "faster-whisper, float32": partial(_peer, bench, "float32", []),
        "faster-whisper, float32, with hotwords": partial(_peer, bench, "float32", hotwords),
        "faster-whisper, int8": partial(_peer, bench, "int8", []),
    }


def terms_of(whisper: Whisper, clips: list[Clip]) -> list[str]:
    """A third of the clips' longer words that are rare in the novels."""
    common = whisper.vocabulary.common
    rare = {w for each in clips for w in each.words if w.isalpha() and w not in common}
    return sorted(word for word in rare if len(word) > 5)[::3]


def accuracy(clips: list[Clip], hotwords: list[str], texts: list[str]) -> list[Any]:
    """[WER, hotwords found, hotwords written where they were not said]."""
    written, found, false = list(map(words_of, texts)), 0, 0
    for clip, words in zip(clips, written, strict=True):
        said, wrote = (Counter(w for w in each if w in hotwords) for each in (clip.words, words))
        found, false = found + (said & wrote).total(), false + (wrote - said).total()
    references = [" ".join(each.words) for each in clips]
    return [100 * jiwer.wer(references, list(map(" ".join, written))), found, false]


def _rows(bench: Bench, whisper: Whisper, clips: list[Clip], terms: list[str]) -> Iterator[Any]:
    ways = sides(bench, whisper, terms)
    rounds = [[way(clips) for way in ways.values()] for _ in range(_ROUNDS)]
    taken = [median(own for own, _ in each) for each in zip(*rounds, strict=True)]
    for name, own, (_, texts) in zip(ways, taken, rounds[0], strict=True):
        yield [name, own, times(taken[0] / own), *accuracy(clips, terms, texts)]


def run(bench: Bench) -> None:
    whisper, clips = Whisper(bench), clips_of(bench.data / "speech/earnings", _CLIPS)
    terms = terms_of(whisper, clips)
    said = sum(word in terms for each in clips for word in each.words)
    table(
        f"{len(clips)} clips, {_BEAMS} beams; {len(terms)} hotwords, said {said} times",
        ["program", "seconds", "speed", "WER", "hotwords found", "false"],
        _rows(bench, whisper, clips, terms),
    )
