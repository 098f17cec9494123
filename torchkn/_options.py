"""Training's options. Each is declared only here, and becomes a flag and an argument of `train`.

This imports nothing heavy, so that `--help` is instant.
"""

from collections.abc import Iterable, Sequence
from dataclasses import Field, dataclass, field
from typing import Any

from torchkn import _hints as hints


class _Default(int):
    """A default that can be told from the same number given."""


USUAL_ORDER = _Default(5)


def _option(default: Any, metavar: str | None, help: str) -> Any:
    return field(default=default, metadata={"metavar": metavar, "help": help})


def public_name(option: Field[Any]) -> str:
    """Inside the package, `recipe` alone is the way to smooth."""
    return "recipe" if option.name == "text_recipe" else option.name


@dataclass(frozen=True, repr=False, eq=False)
class TextOptions:
    """How the text is read, and which words it has."""

    counts: hints.Path | Sequence[hints.Path] = _option(
        (),
        "FILE",
        "add the n-gram counts in these files or folders: SRILM's, Web 1T's or Google Books' "
        "(default: none)",
    )
    weighted: bool = _option(
        False, None, "each line starts with a number, which says how often it counts"
    )
    weight_field: str | None = _option(
        None,
        "NAME",
        "the field of JSON Lines or Parquet that says how often a record counts (default: once)",
    )
    text_field: str | None = _option(
        None,
        "NAME",
        "the field of JSON Lines or Parquet that holds the text, such as meta.body (default: "
        "text, for a file whose name or first line shows that it holds records)",
    )
    lowercase: bool = _option(
        False, None, "lowercase the text; the model remembers this, and does it when it scores"
    )
    strip_punctuation: bool = _option(
        False, None, "turn punctuation into spaces; the model remembers this too"
    )
    characters: bool = _option(
        False,
        None,
        "make a word of each character of Chinese, Japanese, Thai and other scripts without "
        "spaces; the model remembers this too",
    )
    nfc: bool | None = _option(
        None,
        None,
        "compose accents, so that both spellings of a letter match (default: on, except when "
        "training writes ARPA, whose words are matched byte for byte)",
    )
    text_recipe: str | None = _option(
        None,
        "NAME",
        "prepare each document as the corpus filter ccnet or datatrove does, and count it as one "
        "sentence (default: no recipe)",
    )
    vocab: hints.Path | Iterable[str] | None = _option(
        None,
        "FILE",
        "keep only the words of this list, and count the rest as <unk> (default: keep every word)",
    )
    vocab_size: int | None = _option(
        None,
        "N",
        "keep only this many of the most frequent words; for id sequences without a tokenizer, it "
        "is the number of ids (default: no limit)",
    )
    min_count: int | None = _option(
        None, "N", "keep only the words that occur at least this often (default: 1)"
    )
    unk: str | None = _option(
        None,
        "NAME",
        "the spelling of the unknown word (default: <UNK> or [unk] if the input has it, and "
        "otherwise <unk>)",
    )
    closed_vocab: bool = _option(False, None, "make a model in which an unknown word is an error")
    tokenizer: hints.Tokenizer | None = _option(
        None,
        "NAME",
        "count this tokenizer's tokens: a Hugging Face name or folder, a tokenizer.json, or a "
        "SentencePiece file (default: count words)",
    )
    bos_id: int | None = _option(
        None,
        "ID",
        "the id that opens a sentence, for id sequences without a tokenizer (default: a new id "
        "after the others)",
    )
    eos_id: int | None = _option(None, "ID", "the id that ends a sentence (default: likewise)")
    encoding: str | None = _option(
        None, "NAME", "the input's encoding, such as cp1252 (default: detect UTF-8 or UTF-16)"
    )


@dataclass(frozen=True, repr=False, eq=False)
class TrainingOptions(TextOptions):
    """How the model is estimated, where the work is done, and how the model is written."""

    order: int | float | str = _option(
        USUAL_ORDER,
        "N",
        "the length of the longest n-grams: 1 to 20, or, to train with no limit, inf",
    )
    update: Any = _option(
        None,
        "MODEL",
        "add the text to this Kneser-Ney model, as if training on both texts (default: start from "
        "nothing)",
    )
    smoothing: str = _option(
        "mkn",
        "NAME",
        "the method: mkn (modified Kneser-Ney), kn, absolute, witten-bell, katz, natural, "
        "additive, jelinek-mercer, stupid, or glm (skip n-grams)",
    )
    backoff: bool = _option(False, None, "use the method's backoff form, not its interpolated one")
    discount: float | None = _option(
        None, "X", "the constant of absolute, kn and additive (default: the method's own)"
    )
    discounts: int | None = _option(
        None, "K", "how many discounts mkn has for each order, from 1 to 30 (default: 3)"
    )
    discount_fallback: Sequence[float] | None = _option(
        None,
        "D",
        "the discounts for counts of 1, 2, and 3 or more, in an order where mkn cannot estimate "
        "them (default: 0.5 1 1.5)",
    )
    buckets: int | None = _option(
        None, "N", "how many weights jelinek-mercer has for each order (default: 1)"
    )
    prune: Sequence[int] | None = _option(
        None,
        "COUNT",
        "for each order, drop the n-grams that occur this often or less; the last number also "
        "holds for all higher orders (default: drop none)",
    )
    valid: hints.Path | Iterable[Any] | None = _option(
        None, "FILE", "tune the method's free parameters on this held-out text (default: no tuning)"
    )
    skip_weights: str | None = _option(
        None, "NAME", "how glm weighs its patterns: uniform, learned or gated (default: gated)"
    )
    skip_patterns: int | None = _option(
        None, "N", "keep only this many of the nearest patterns of glm (default: all)"
    )
    seed: int = _option(0, "SEED", "the random seed for fitting a skip n-gram model")
    ngrams: int | None = _option(None, "N", "keep at most this many n-grams (default: no limit)")
    size: int | str | None = _option(
        None,
        "SIZE",
        "choose the n-grams and the bits that fit in a file of this size, such as 50M (default: no "
        "limit)",
    )
    learn_discounts: bool | None = _option(
        None,
        None,
        "adjust each n-gram's discount by what held-out text shows (default: on with a limit on "
        "the n-grams or the size)",
    )
    memory: int | str | None = _option(
        None,
        "SIZE",
        "the most memory to use, such as 1G or 80% (default: three quarters of what is free)",
    )
    temp_dir: hints.Path | None = _option(
        None,
        "FOLDER",
        "where to put what does not fit in memory (default: the system's temporary folder)",
    )
    threads: int | None = _option(None, "N", "how many CPU threads to use (default: all)")
    workers: int | None = _option(
        None,
        "N",
        "run on a local Dask cluster of this many processes (default: run in this process)",
    )
    scheduler: str | None = _option(
        None, "ADDRESS", "run on the Dask cluster at this address (default: run in this process)"
    )
    out: hints.Path | None = _option(
        None,
        "MODEL",
        "stream the model to this file: .safetensors, .arpa or .arpa.gz (default: the command "
        "prints ARPA, and Python keeps the model in memory)",
    )
    format: str | None = _option(
        None,
        "NAME",
        "the format to write: safetensors, arpa, or KenLM's probing or trie (default: as the "
        "file's name says)",
    )
    quantize: int | None = _option(
        None,
        "BITS",
        "store each value of a checkpoint or a trie in 4 to 8, or 16, bits (default: as 32-bit "
        "floats, or as a quantised model has them)",
    )
    nemo: bool = _option(
        False, None, "write ARPA as NeMo's decoders read it, with token i spelled as chr(i + 100)"
    )
