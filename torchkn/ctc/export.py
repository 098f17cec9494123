"""Writing what `decode` has tuned as a folder that pyctcdecode and the hub's users can open."""

from pathlib import Path

from torchkn import kenlm
from torchkn.ctc.alphabet import Alphabet, labels_of
from torchkn.ctc.decoder import BeamSearchDecoderCTC
from torchkn.ctc.language_model import LanguageModel
from torchkn.errors import TorchknError
from torchkn.formats.kenlm.write import check_order
from torchkn.models.files.model_file import naming
from torchkn.tasks.decode.labels.description import Labels
from torchkn.tasks.decode.recognise.folder import offset_of
from torchkn.tasks.decode.search import base
from torchkn.tasks.decode.search.ctc import decoder as decoding

_OVER_WORDS = "pyctcdecode needs a model over words, so no folder can be written"


def _alphabet(labels: Labels) -> Alphabet:
    """It must write what these labels write, except for those that write nothing."""
    names = [" " if t == b" " else n for n, t in zip(labels.names, labels.texts, strict=True)]
    if any(b" " in text for text in labels.texts if text != b" "):  # pieces keep their marks
        names = list(labels.names)
    names[labels.blank] = ""
    alphabet = Alphabet.build_alphabet(names)
    for name, ours, theirs in zip(names, labels.texts, labels_of(alphabet).texts, strict=True):
        if ours and ours != theirs:
            raise TorchknError(
                f"pyctcdecode would misread the label {name!r}, so no folder can be written"
            )
    return alphabet


def as_pyctcdecodes(decoder: decoding.CTCDecoder) -> BeamSearchDecoderCTC:
    """With the same labels, weights and model's file. It refuses what a folder cannot hold."""
    held, model = base.model_of(decoder), object.__new__(kenlm.Model)
    assert held is not None and held.file is not None
    if not held.checkpoint.encoder.over_words:
        raise TorchknError(f"{held.file.path}: {_OVER_WORDS}")
    with naming(held.file.path):
        model._use(held.checkpoint, bytes(Path(held.file.path)), held.identity)
    weights = decoder.alpha, decoder.beta, offset_of(decoder.oov_penalty)
    alphabet = _alphabet(base.labels_of(decoder))
    found = BeamSearchDecoderCTC(alphabet, LanguageModel(model, None, *weights))
    if not found._scoring().speller.over_words:
        raise TorchknError(f"{held.file.path}: {_OVER_WORDS}")
    check_order(model.order)
    return found


def write_decoder(folder: Path, decoder: decoding.CTCDecoder) -> None:
    as_pyctcdecodes(decoder)._save(folder, binary=True)
