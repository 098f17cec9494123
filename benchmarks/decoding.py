"""The CTC decoder beside its peers, on one thread; its accuracy when tuned; and its hotwords."""

import io
import json
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jiwer
import numpy as np
import safetensors.numpy
import sentencepiece

import torchkn
from benchmarks import ctc_peers
from benchmarks.harness import Bench, race, seconds, setting, table, times
from benchmarks.speech import ALL, EVEN, ODD, SETS, Clip, Vocabulary, clips_of
from torchkn.runtime.arrays import Array
from torchkn.tasks.decode.labels.evidence import read_labels
from torchkn.tasks.decode.recognise.frames import greedy_text
from torchkn.tasks.decode.search.tuning import WEIGHTS, tune_decoder

ALPHA, BETA, BEAMS = 0.5, 0.0, (2, 5, 20, 100)
OURS, _PIECES, _TURN = "torchkn", 1000, 25


class Speech:
    """A set's clips and log-probabilities. Its labels are in lowercase, as the peers need."""

    split: Any  # from a text to the ids of its pieces, for a set that has those

    def __init__(self, bench: Bench, name: str) -> None:
        self.name, folder = name, bench.data / "speech" / name
        self.clips, ids = clips_of(folder, ALL), json.loads((folder / "vocab.json").read_text())
        self.labels = [label.lower() for label in sorted(ids, key=ids.get)]
        saved = safetensors.numpy.load_file(folder / "logits.safetensors")
        self.logits = [_normalised(saved[clip.name]) for clip in self.clips]


def _normalised(logits: Array) -> Array:
    logits = logits.astype(np.float32)
    return logits - np.logaddexp.reduce(logits, 1, keepdims=True)


def wer(clips: Sequence[Clip], texts: list[str]) -> float:
    return 100 * jiwer.wer([" ".join(clip.words) for clip in clips], texts)


def in_pieces(bench: Bench, speech: Speech) -> Speech:
    """Made-up logits over subwords: each piece of a reference is confused with three like it."""
    model, random = io.BytesIO(), np.random.default_rng(0)
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(bench.sentences[:20_000]),
        model_writer=model,
        vocab_size=_PIECES,
        minloglevel=2,
    )
    pieces = sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())
    speech.name, speech.logits = f"{_PIECES:,} subword labels", []
    speech.labels = [*pieces.id_to_piece(list(range(_PIECES))), ""]
    speech.split = pieces.encode
    alphabetical = np.argsort(speech.labels[:-1])
    place = np.argsort(alphabetical)
    for clip in speech.clips:
        said = np.array(pieces.encode(" ".join(clip.words)))
        logits, at = random.normal(0, 1, (3 * len(said), _PIECES + 1)), 3 * np.arange(len(said))
        logits[:, -1] = 14
        rivals = alphabetical[(place[said, None] + [-1, 1, 2]) % _PIECES]
        logits[at, -1], logits[at[:, None], rivals] = 0, random.normal(10, 2, rivals.shape)
        logits[at, said] = 14
        speech.logits.append(_normalised(logits))
    return speech


def _ours(labels: list[str], model: Any) -> ctc_peers.Decode:
    decoder = torchkn.CTCDecoder(labels, model, ALPHA, BETA)

    def decode(beam: int, logits: list[Array]) -> list[str]:
        decoder.beam = beam
        return [each.text for each in decoder(logits)]

    return decode


def _with_lexicons(bench: Bench, labels: list[str], *limits: Any) -> dict[str, ctc_peers.Decode]:
    """flashlight, and its stand-in. Both write only the model's words."""
    ids = {label: k for k, label in enumerate(labels)}
    words = [w for w in list(torchkn.load(bench.ours()).vocab)[3:] if ids.keys() >= set(w)]
    path, rest = bench.work / "lexicon.txt", (ALPHA, BETA, *limits)
    path.write_text("".join(f"{word} {' '.join(word)} |\n" for word in words), "utf-8")

    def spell(word: str) -> list[int]:
        return [ids[each] for each in f"{word}|"]

    theirs = ctc_peers.flashlight(len(labels), ids["|"], spell, bench.theirs(), words, *rest)
    ours = ctc_peers.like_torchaudio(labels, path, bench.theirs(), *rest)
    return {"flashlight-text": theirs, "torchkn.ctc.ctc_decoder": ours}


def lexicon(bench: Bench) -> None:
    """With torchaudio's default limits, and with those of the main table."""

    def rows() -> Iterator[list[Any]]:
        sets = [Speech(bench, name) for name in SETS]
        for beam, tokens, threshold in ((50, len(sets[0].labels), 50), (BEAMS[-1], 5, 10)):
            decoders = _with_lexicons(bench, sets[0].labels, tokens, threshold)
            for speech in sets:
                (cost, errors), (own, own_errors) = _points(speech, decoders, beam).values()
                yield [speech.name, f"{beam}, {tokens}, {threshold}", errors, own_errors, cost, own]

    headings = ["set", "beam, tokens, threshold", "flashlight's WER", "ctc_decoder's WER"]
    headings += ["flashlight's µs a frame", "ctc_decoder's µs a frame"]
    with setting(1):
        table("ctc_decoder beside flashlight-text, on one thread", headings, rows())


def _decoders(bench: Bench, labels: list[str]) -> dict[str, ctc_peers.Decode]:
    given = bench.theirs(), list(torchkn.load(bench.ours()).vocab)[3:], ALPHA, BETA
    found = {OURS: _ours(labels, bench.ours())}
    for name in ("pyctcdecode", "ctc-beam-decoder"):
        found[name] = ctc_peers.like_pyctcdecode(name.replace("-", "_"), labels, *given)
    if "|" in labels:
        found["flashlight-text"] = _with_lexicons(bench, labels)["flashlight-text"]
    found["torchkn, on the KenLM binary"] = _ours(labels, bench.theirs())
    found["torchkn.ctc"] = ctc_peers.like_pyctcdecode("torchkn.ctc", labels, *given)
    return found


def _points(
    speech: Speech, decoders: Mapping[str, ctc_peers.Decode], beam: int
) -> dict[str, tuple[float, float]]:
    """Each decoder's (µs a frame, WER). They take turns on groups of clips, after one warm pass."""
    errors = {name: wer(speech.clips, each(beam, speech.logits)) for name, each in decoders.items()}
    taken = np.zeros(len(decoders))
    for first in range(0, len(speech.logits), _TURN):
        group = speech.logits[first : first + _TURN]
        taken += [seconds(partial(each, beam, group))() for each in decoders.values()]
    costs = (1e6 * taken / sum(map(len, speech.logits))).tolist()
    return {name: (cost, errors[name]) for name, cost in zip(decoders, costs, strict=True)}


def _speed(bench: Bench) -> Iterator[list[Any]]:
    sets, curves, over_python = [Speech(bench, name) for name in SETS], {}, []
    decoders = _decoders(bench, sets[0].labels)
    for speech in [*sets, in_pieces(bench, Speech(bench, SETS[0]))]:
        decoders = decoders if speech in sets else _decoders(bench, speech.labels)
        labels = read_labels(speech.labels)
        greedy = wer(speech.clips, [greedy_text(each, labels) for each in speech.logits])
        yield [speech.name, "greedy, no model", greedy, "", ""]
        found = _points(speech, decoders, BEAMS[-1])
        for name, (cost, errors) in found.items():
            yield [speech.name, name, errors, cost, times(cost / found[OURS][0])]
        if speech in sets:
            over_python.append(found["pyctcdecode"][0] / found[OURS][0])
        if speech in sets and bench.arguments.charts:
            drawn = dict(list(decoders.items())[:4])
            beams = [*(_points(speech, drawn, beam) for beam in BEAMS[:-1]), found]
            curves[speech.name] = {name: [each[name] for each in beams] for name in drawn}
    bench.headlines["Decoding speech\nover pyctcdecode"] = min(over_python)
    if curves:
        from benchmarks.charts import draw_decoding

        draw_decoding(curves, bench.arguments.charts / "decoding.svg")


def _tuned(speech: Speech, model: Any, name: str) -> list[Any]:
    """Each half is decoded with the weights that suit the other."""
    lm, clips, texts, halves = torchkn.load(model), [], [], []

    def heard(decoder: Any, part: slice) -> list[str]:
        return [each.text for each in decoder(speech.logits[part])]

    for tuning, test in ((EVEN, ODD), (ODD, EVEN)):
        decoder = torchkn.CTCDecoder(speech.labels, lm)
        untuned = wer(speech.clips, heard(decoder, ALL))
        cost = partial(lambda d, part: wer(speech.clips[part], heard(d, part)), decoder, tuning)
        tune_decoder(decoder, cost, list(WEIGHTS), 0)
        halves.append(wer(speech.clips[test], found := heard(decoder, test)))
        clips, texts = clips + speech.clips[test], texts + found
    return [speech.name, name, untuned, *halves, wer(clips, texts)]


def _hotwords(bench: Bench, speech: Speech, words: Vocabulary) -> Iterator[list[Any]]:
    decoder, clips = torchkn.CTCDecoder(speech.labels, bench.ours()), speech.clips[ODD]
    for count in (None, 100, 10_000):
        texts = [
            decoder(logits, hotwords=count and words.phrases(clip, count))[0].text
            for clip, logits in zip(clips, speech.logits[ODD], strict=True)
        ]
        recall = np.sum(list(map(words.recalled, clips, texts)), 0)
        name = f"{count:,} distractors" if count else "none"
        yield [speech.name, name, f"{recall[0] / recall[1]:.1%}", wer(clips, texts)]


def run(bench: Bench) -> None:
    sets = [Speech(bench, name) for name in SETS]
    with setting(1):
        headings = ["set", "decoder", "WER", "µs a frame", "time beside torchkn's"]
        table(f"Beam {BEAMS[-1]}, alpha {ALPHA}, beta {BETA}, one thread", headings, _speed(bench))
        [building] = race(seconds(lambda: torchkn.CTCDecoder(sets[0].labels, bench.ours())))
        print(f"\nOpening the model and building a decoder takes {building:.2f} s.")
    calls = bench.plain(bench.data / "speech/earnings/train.txt.xz")
    models = [(each, bench.ours(), "novels") for each in sets]
    models.append((sets[1], bench.ours(calls), "other calls"))
    table(
        "WER with weights tuned on the other half",
        ["set", "model", "untuned", "odd clips", "even clips", "all clips"],
        (_tuned(*each) for each in models),
    )
    words = Vocabulary(bench.train)
    table(
        "Each odd clip's rare words as hotwords",
        ["set", "hotwords", "recall of rare words", "WER"],
        (row for speech in sets for row in _hotwords(bench, speech, words)),
    )
