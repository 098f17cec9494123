"""What every command does with an empty value, and with a flag that is given twice."""

import argparse
import sys
from typing import Any

from torchkn.cli.output import say
from torchkn.cli.wildcards import expanded

# Arguments are told apart by what `--help` calls their values.
_FILES = ("CORPUS", "FILE", "FOLDER", "MODEL", "NBEST", "SAMPLE", "SHARD")
_MAY_BE_EMPTY = ("TEXT", "LABEL", "LABELS", "COUNT", "D")  # the corpus may follow the last two
_NAMED_MODELS = ("model", "tokenizer", "acoustic", "neural")


def not_empty(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("it is an empty string, as an unset variable gives")
    return text


class Store(argparse.Action):
    """A second list extends the first, a second file is refused, and a second setting wins."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        is_list, is_file = self.nargs in ("*", "+"), self.metavar in _FILES
        if is_list and is_file and sys.platform == "win32":
            value = expanded(parser, value)
        given = vars(namespace).setdefault("_given", set())
        earlier = getattr(namespace, self.dest)
        if self.dest in given and is_list:
            value = [*earlier, *value]
        elif self.dest in given and (value != earlier or self.dest == "model"):
            twice = f"{flag} is given twice, as {earlier} and as {value}"
            if self.dest != "temp_dir" and (is_file or self.dest in _NAMED_MODELS):
                advice = "; `torchkn mix` combines models" * (self.dest in ("model", "update"))
                parser.error(f"{twice}, but takes only one{advice}")
            say(f"warning: {twice}; using the last")
        given.add(self.dest)
        setattr(namespace, self.dest, value)


def checked(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of `add_argument`, with these rules."""
    if settings.get("action", Store) not in (Store, "append"):
        return settings
    metavar, optional = settings.get("metavar"), settings.get("nargs") == "*"
    free = metavar in _MAY_BE_EMPTY or (optional and metavar == "CORPUS")  # see `corpus_paths`
    return {"action": Store, "type": None if free else not_empty} | settings
