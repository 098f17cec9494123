"""Recognising with a model that gives frames: a CTC model or a transducer."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchkn.errors import TorchknError
from torchkn.runtime.arrays import Array
from torchkn.runtime.progress import notice, progress
from torchkn.tasks.decode.labels.description import Labels, Listing
from torchkn.tasks.decode.labels.evidence import read_labels
from torchkn.tasks.decode.labels.files import read_listing
from torchkn.tasks.decode.recognise.acoustic import load_part, load_tokenizer
from torchkn.tasks.decode.recognise.inputs import Result, Utterance, save_logits
from torchkn.tasks.decode.recognise.options import Options
from torchkn.tasks.decode.scorer.lexicon import read_lexicon
from torchkn.tasks.decode.search.base import labels_of
from torchkn.tasks.decode.search.ctc.decoder import CTCDecoder
from torchkn.tasks.decode.search.transcript import Transcript
from torchkn.tasks.decode.search.tuning import WEIGHTS, tune_decoder
from torchkn.tasks.evaluate.accuracy import Accuracy

_BATCH_VALUES = 1 << 25  # logits held at once, unless one utterance has more
_GUIDED_BEAM = 8
_SETTINGS = *WEIGHTS, "beam", "hotword_weight", "beam_threshold", "label_threshold"
Batch = list[tuple[Utterance, Array]]


def greedy_text(logits: Array, labels: Labels) -> str:
    """The likeliest label of each frame, without repeats and blanks."""
    best = logits.argmax(1)
    pieces = map(labels.texts.__getitem__, best[np.diff(best, prepend=-1) != 0].tolist())
    return b" ".join(b"".join(pieces).split()).decode("utf-8", "replace")


def _listing(options: Options, language: str | None) -> Listing:
    if (source := options.labels) is None:
        source = options.acoustic if language else load_tokenizer(str(options.acoustic))
    return read_listing(source, language, options.encoding)


def ctc_decoder(options: Options, lm: Any, saved: Mapping[str, Any]) -> CTCDecoder:
    """`saved` has the weights that came with the model. The options overrule them."""
    listing, blank = _listing(options, options.language), options.blank
    if options.language and not listing.language and not (options.labels and options.acoustic):
        raise TorchknError(
            f"{listing.source or options.acoustic}: --language is for Whisper, or for labels of "
            "several languages such as MMS's"
        )
    if isinstance(blank, str) and blank.removeprefix("-").isdecimal():
        blank = int(blank)
    lexicon = options.lexicon or options.closed_lexicon
    return CTCDecoder(
        read_labels(listing, blank, options.word_boundary, options.silent),
        lm,
        lexicon=lexicon if isinstance(lexicon, bool) else read_lexicon(lexicon, options.encoding),  # type: ignore[arg-type]
        **{**saved, **options.given(*_SETTINGS)},
    )


def transducer_decoder(options: Options, lm: Any, saved: Mapping[str, Any]) -> Any:
    from torchkn.tasks.decode.search.transducer.decoder import TransducerDecoder

    config, listing = load_part(str(options.acoustic), "AutoConfig"), _listing(options, None)
    names = listing.names[: config.vocab_size]
    names += [f"<unused {k}>" for k in range(len(names), config.vocab_size)]
    listing = replace(listing, names=names)
    labels: Any = read_labels(listing, config.blank_token_id, options.word_boundary, options.silent)
    given = {**saved, **options.given(*_SETTINGS), "durations": getattr(config, "durations", None)}
    return TransducerDecoder(labels, lm, max_symbols=config.max_symbols_per_step, **given)


class FrameSearch(NamedTuple):
    model: Any  # a `CTCModel` or a `TransducerModel`; None if there are only saved logits
    decoder: Any
    options: Options

    def _batches(self, utterances: Sequence[Utterance], what: str) -> Iterator[Batch]:
        batch, values = Batch(), 0
        with progress(what, sum(each.seconds for each in utterances), " s of speech") as advance:
            for utterance in utterances:
                if utterance.saved is None:
                    heard = self.model.hear(utterance.samples(self.model.rate), advance)
                    utterance = utterance._replace(frame_seconds=self.model.frame_seconds)
                else:
                    heard = utterance.saved()
                    advance(utterance.seconds)
                batch.append((utterance, heard))
                if (values := values + heard.size) >= _BATCH_VALUES:
                    yield batch
                    batch, values = [], 0
            if batch:
                yield batch

    def _search(self, batch: Batch, nbest: int) -> list[Transcript]:
        heard, lists = [each for _, each in batch], [each.hotwords for each, _ in batch]
        hotwords: Any = lists[0] if len(set(lists)) == 1 else lists
        if isinstance(decoder := self.decoder, CTCDecoder):
            return decoder(heard, hotwords=hotwords, nbest=nbest)
        if hotwords and not self.options.beam and decoder.beam == 1:
            (decoder := copy(decoder)).beam = _GUIDED_BEAM  # greedy search has no use for hotwords
        return list(self.model.decode(decoder, heard, hotwords=hotwords, nbest=nbest))

    def _decode(self, batch: Batch, nbest: int = 1) -> list[Transcript]:
        try:
            return self._search(batch, nbest)
        except TorchknError as error:
            if len(batch) == 1:
                raise TorchknError(f"{batch[0][0].name}: {error}") from None
            for each in batch:  # to name the one at fault
                self._decode([each], nbest)
            raise

    def _greedy(self, batch: Batch) -> list[str]:
        own, labels = self.decoder, labels_of(self.decoder)
        if isinstance(own, CTCDecoder):
            return [greedy_text(logits, labels) for _, logits in batch]
        plain = type(own)(labels, beam=1, max_symbols=own.max_symbols, durations=own.durations)
        return [each.text for each in self.model.decode(plain, [heard for _, heard in batch])]

    def tune(self, utterances: Sequence[Utterance], cost: Accuracy, seed: int) -> None:
        held = [each for batch in self._batches(utterances, "listening") for each in batch]
        free = [name for name in WEIGHTS if not self.options.given(name)]
        tune_decoder(self.decoder, lambda: cost([t.text for t in self._decode(held)]), free, seed)
        if self.options.calibration is None:
            self.decoder.calibrate(self._decode(held), cost.references)

    def recognise(
        self, utterances: Sequence[Utterance], nbest: int, times: bool, greedy: bool
    ) -> list[Result]:
        """Times come at no cost, so they are always there."""
        results, kept, path = list[Result](), dict[str, Array](), self.options.save_logits
        for batch in self._batches(utterances, "decoding"):
            found = self._decode(batch, nbest)
            if not results:  # only now have the logits had their say
                notice(self.decoder.description)
            plain = self._greedy(batch) if greedy else [None] * len(batch)
            results += map(Result, (each for each, _ in batch), found, plain)
            kept |= {each.id: logits for each, logits in batch if path}
        if path:
            save_logits(path, kept, results[-1].utterance.frame_seconds)
        return results
