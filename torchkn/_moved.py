"""The private modules that old pickles name, and where their contents are now."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_DECODE = {  # the new folder in tasks/decode, and the old modules in tasks that went there
    "labels": "fusion.tokens spelling.boundaries",
    "scorer": "spelling.phrases spelling.tree spelling.lexicon decode.hotwords decode.pickles",
    "search": "decode.transcript",
    "search.ctc": "decode.decoder",
    "search.generate": "fusion.boosts fusion.phrase_boost fusion.shallow_fusion fusion.words",
    "recognise": "decode.acoustic",
}
MOVED = {
    f"torchkn.tasks.{old}": f"torchkn.tasks.decode.{folder}.{old.partition('.')[2]}"
    for folder, modules in _DECODE.items()
    for old in modules.split()
} | {
    "torchkn.fusion": "torchkn.tasks.neural",
    "torchkn.fusion.generation": "torchkn.tasks.decode.search.generate.shallow_fusion",
    "torchkn.fusion.neural": "torchkn.tasks.neural.network",
    "torchkn.fusion.scoring": "torchkn.tasks.neural.fused_model",
    "torchkn.tasks.decode.speech": "torchkn.tasks.decode.recognise.recogniser",
    "torchkn.tasks.decode.transducer": "torchkn.tasks.decode.search.transducer",
    "torchkn.tasks.decode.transducer.decoder": "torchkn.tasks.decode.search.transducer.decoder",
    "torchkn.tasks.fusion": "torchkn.tasks.neural",
    "torchkn.tasks.fusion.fused_model": "torchkn.tasks.neural.fused_model",
    "torchkn.tasks.fusion.neural": "torchkn.tasks.neural.network",
    "torchkn.tasks.spelling": "torchkn.tasks.decode",
    "torchkn.tasks.spelling.labels": "torchkn.tasks.decode.labels.description",
    "torchkn.models.holding": "torchkn.models.module.language_model",
    "torchkn.models.batch": "torchkn.models.running.batch",
    "torchkn.models.language_model": "torchkn.models.module.language_model",
    "torchkn.models.model_file": "torchkn.models.files.model_file",
    "torchkn.models.perplexity": "torchkn.models.running.perplexity",
    "torchkn.nbest": "torchkn.tasks.rescore.formats",
    "torchkn.nbest.lists": "torchkn.tasks.rescore.nbest",
    "torchkn.rescoring": "torchkn.tasks.rescore",
    "torchkn.rescoring.features": "torchkn.tasks.rescore.features",
    "torchkn.rescoring.rescorer": "torchkn.tasks.rescore.rescorer",
    "torchkn.rescoring.weights": "torchkn.tasks.rescore.weights",
    "torchkn.scoring": "torchkn.models",
    "torchkn.scoring.perplexity": "torchkn.models.running.perplexity",
    "torchkn.text.encoding": "torchkn.text.encoder",
    "torchkn.text.normalising": "torchkn.text.normaliser",
    "torchkn.text.reading": "torchkn.text.reader",
}


class _Finder:
    """Imports an old name as a module that has the new module's contents."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if name in MOVED else None

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        contents = vars(import_module(MOVED[module.__name__]))
        vars(module).update({k: v for k, v in contents.items() if not k.startswith("__")})


def install() -> None:
    finder: Any = _Finder()
    sys.meta_path.append(finder)
