"""Live streams, lists of hotwords, the words' probabilities, and transducers."""

import time
from typing import Any

import numpy as np
import torch

import torchkn
from benchmarks.decoding import Speech, in_pieces, wer
from benchmarks.harness import Bench, change, race, seconds, setting, table
from benchmarks.speech import EVEN, ODD, SETS
from torchkn.tasks.decode.search.confidence import quality
from torchkn.tasks.evaluate.accuracy import right_words

_CHUNK, _FRAME_SECONDS, _HOUR = 10, 0.02, 180_000


def _chunk_times(decoder: Any, speech: Speech) -> list[float]:
    """The seconds for each chunk of an hour, as a caption client asks for it."""
    frames, stream, found = np.concatenate(speech.logits), decoder.stream(), []
    for at in range(0, _HOUR, _CHUNK):
        start = time.perf_counter()
        stream.feed(frames[at % len(frames) :][:_CHUNK]).take_final()
        _ = stream.pending, stream.ended, stream.text
        found.append(time.perf_counter() - start)
    return found


def run(bench: Bench) -> None:
    lm, streams, sure = torchkn.load(bench.ours()), [], []
    for speech in (Speech(bench, name) for name in SETS):
        decoder, truth = (
            torchkn.CTCDecoder(speech.labels, lm),
            [" ".join(c.words) for c in speech.clips],
        )
        decoder.calibrate(decoder(speech.logits[EVEN]), truth[EVEN])
        words = [each.words for each in decoder(speech.logits[ODD])]
        right = right_words([[word.text for word in own] for own in words], truth[ODD])
        for name in ("confidence", "probability"):
            found = quality(np.array([getattr(word, name) for own in words for word in own]), right)
            sure.append([speech.name, f"`{name}`", f"{found['auc']:.3f}", f"{found['nce']:.3f}"])
        with setting(1):
            took = _chunk_times(decoder, speech)
        first, last = (1e3 * float(np.median(part)) for part in (took[:1500], took[-1500:]))
        streams.append([speech.name, first, last, int(_CHUNK * _FRAME_SECONDS / np.mean(took))])
    table(
        "Live streams",
        ["set", "ms a chunk, at first", "after an hour", "streams on a core"],
        streams,
    )
    table("Confidences", ["set", "field", "AUC", "NCE"], sure)
    draw, words, clip = np.random.default_rng(0), list(lm.vocab)[5000:], speech.logits[0][:_CHUNK]
    fresh = (draw.choice(words, 2000).tolist() for _ in range(9))
    lists, kept = list(fresh), [torchkn.Hotwords(draw.choice(words, 20_000).tolist()) for _ in "ab"]
    found = race(
        seconds(lambda: decoder(clip)),
        seconds(lambda: decoder(clip, hotwords=lists.pop())),
        seconds(lambda: decoder(clip, hotwords=kept.reverse() or kept[0])),
    )
    names = "none", "a new list of 2,000", "two prepared lists of 20,000 in turn"
    table(
        "Hotwords",
        ["hotwords", "ms a call"],
        zip(names, (1e3 * each for each in found), strict=True),
    )


def _onsets(logprobs: Any, blank: int) -> Any:
    """A label's probability, less that of its having been heard in the frame before."""
    p = torch.from_numpy(logprobs).exp()
    onsets = p * (1 - torch.nn.functional.pad(p, (0, 0, 1, -1)))
    onsets[:, blank] = 0
    onsets[:, blank] = 1 - onsets.sum(1)
    return onsets.clamp(min=1e-12).log()


class _Parakeet(torch.nn.Module):
    """A predictor and a joiner of its size. Their work is done, but each frame holds the logits."""

    def __init__(self, labels: int) -> None:
        super().__init__()
        self.embed, self.lstm = torch.nn.Embedding(labels, 640), torch.nn.LSTM(640, 640, 2)
        self.project, self.head = torch.nn.Linear(640, 640), torch.nn.Linear(640, labels)

    def predict(self, labels: Any, state: Any) -> Any:
        state = state and tuple(each.transpose(0, 1).contiguous() for each in state)
        output, state = self.lstm(self.embed(labels)[None], state)
        return self.project(output[0]), tuple(each.transpose(0, 1) for each in state)

    def join(self, frames: Any, hidden: Any) -> Any:
        return frames + 1e-3 * self.head((frames[:, :640] + hidden).relu())


def transducers(bench: Bench) -> None:
    speech, lm, rows = Speech(bench, SETS[0]), torchkn.load(bench.ours()), []
    frames = [_onsets(each, 0) for each in speech.logits]
    for name, model, beam in (("greedy, no model", None, 1), ("a beam of 8", lm, 8)):
        decoder = torchkn.TransducerDecoder(speech.labels, model, beam=beam, max_symbols=1)
        found = decoder(frames, None, lambda ids, _: (ids[:, None], None), lambda x, _: x)
        rows.append([name, wer(speech.clips, [each.text for each in found])])
    table("The audiobooks as onsets", ["search", "WER"], rows)
    speech, rows = in_pieces(bench, speech), []
    frames, networks = (
        list(map(torch.from_numpy, speech.logits[:32])),
        _Parakeet(len(speech.labels)),
    )
    pieces = torchkn.train(
        [speech.split(line) for line in bench.sentences],
        bench.order,
        vocab_size=len(speech.labels) - 1,
    )
    decoders = [
        torchkn.TransducerDecoder(speech.labels, each, beam=1, max_symbols=1)
        for each in (None, pieces, lm)
    ]
    for size in (1, 32):
        plain, *fused = race(
            *(
                seconds(lambda d=d, n=size: d(frames[:n], None, networks.predict, networks.join))
                for d in decoders
            ),
            rounds=7,
        )  # type: ignore[misc]
        rows.append([size, 1e3 * plain, *(change(each, plain) for each in fused)])
    table(
        "Fusion in greedy search",
        ["batch", "no model, ms", "a model over tokens", "a model over words"],
        rows,
    )
