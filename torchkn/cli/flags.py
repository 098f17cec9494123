"""Every command's flags. This imports nothing heavy, so `--help` is instant."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from torchkn import __version__

Add = Callable[..., Any]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see --help\n")


class _OneModel(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if namespace.model:
            parser.error(f"{flag} is given twice; `torchkn mix` combines models")
        namespace.model = value


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _model(add: Add) -> None:
    add("-m", "--model", action=_OneModel, required=True, help="a checkpoint or an ARPA file")


def _device(add: Add) -> None:
    add("--device", default="auto", help="auto (default), cpu or cuda[:N]")


def _encoding(add: Add) -> None:
    add("--encoding", metavar="NAME", help="of the input, if it is neither UTF-8 nor marked UTF-16")


def _json(add: Add) -> None:
    add("--json", action="store_true", help="print JSON")


def _cluster(add: Add) -> None:
    add("--workers", type=_positive, metavar="N", help="run on a local Dask cluster")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _corpus(add: Add) -> None:
    add(
        "corpus",
        nargs="+",
        metavar="CORPUS",
        help="a sentence a line; plain, gz, bz2, xz, zst, or -",
    )
    add("--lowercase", action="store_true", help="stored in the model, and applied when it scores")
    add("--strip-punctuation", action="store_true", help="likewise")
    add("--vocab", metavar="FILE", help="keep these words; the rest become <unk>")
    add("--vocab-size", type=int, metavar="N", help="keep the N most frequent words")
    add("--min-count", type=int, metavar="N", help="keep words seen at least N times")
    add(
        "--tokenizer", metavar="NAME", help="a Hugging Face name or folder, or a SentencePiece file"
    )
    add("--seed", type=int, default=0, help="for fitting glm")
    _encoding(add)


def _train(add: Add) -> None:
    _corpus(add)
    add("--out", required=True, metavar="MODEL", help=".safetensors or .arpa[.gz]")
    add("-o", "--order", default="5", metavar="N", help="1 to 20, or inf (default 5)")
    add("--closed-vocab", action="store_true", help="an unknown word is an error")
    add(
        "--prune",
        type=int,
        nargs="+",
        metavar="COUNT",
        help="drop n-grams seen this often or less, by order",
    )
    add(
        "--smoothing", default="mkn", metavar="NAME",
        help="mkn (default), kn, absolute, witten-bell, katz, natural, additive, "
        "jelinek-mercer, stupid or glm",
    )  # fmt: skip
    add("--backoff", action="store_true", help="the backoff form, not the interpolated one")
    add("--discount", type=float, metavar="X", help="the constant of absolute, kn and additive")
    add(
        "--discounts",
        type=int,
        metavar="K",
        help="mkn's discounts for each order, 1 to 30 (default 3)",
    )
    add(
        "--buckets",
        type=int,
        metavar="N",
        help="jelinek-mercer's weights for each order (default 1)",
    )
    add("--valid", metavar="FILE", help="tune the method's free parameters on this text")
    add("--skip-weights", metavar="NAME", help="for glm: uniform, learned or gated (default)")
    add("--skip-patterns", type=int, metavar="N", help="for glm: keep only the N nearest patterns")
    add(
        "--memory",
        metavar="SIZE",
        help="the most to use, as in 1G (default: three quarters of what is free)",
    )
    add("--temp-dir", metavar="FOLDER", help="for what does not fit in memory")
    _cluster(add)


def _text(add: Add) -> None:
    _model(add)
    add(
        "files",
        nargs="*",
        default=["-"],
        metavar="FILE",
        help="a sentence a line (default: standard input)",
    )
    for shared in (_device, _encoding, _json):
        shared(add)


def _score(add: Add) -> None:
    _text(add)
    add("--per-token", action="store_true", help="add 'word matched-length log10' for each token")
    add("--ngrams", action="store_true", help="each line is one n-gram: score its last word")
    add("--no-bos", action="store_true", help="do not start sentences with <s>")
    add("--no-eos", action="store_true", help="do not end sentences with </s>")


def _info(add: Add) -> None:
    add("model", metavar="MODEL")
    _json(add)


def _next(add: Add) -> None:
    _model(add)
    add(
        "prefixes",
        nargs="*",
        metavar="TEXT",
        help="the start of a sentence (default: lines of standard input)",
    )
    add("-k", "--top-k", type=_positive, default=10, metavar="K", help="words to list (default 10)")
    _device(add)
    _json(add)


def _sample(add: Add) -> None:
    _model(add)
    add("-n", "--count", type=_positive, default=10, metavar="N", help="sentences (default 10)")
    add("--prompt", default="", metavar="TEXT", help="how each starts")
    add("--max-tokens", type=_positive, default=100, metavar="N", help="in each (default 100)")
    add("--temperature", type=float, default=1.0, metavar="T")
    add("-k", "--top-k", type=_positive, metavar="K", help="draw from the K likeliest words")
    add("--seed", type=int, help="to repeat a run")
    _device(add)


def _rescore(add: Add) -> None:
    add("nbest", metavar="NBEST", help="ESPnet or Kaldi folder, Moses, JSON Lines, CSV or TSV")
    add("-m", "--model", action="append", default=[], help="an n-gram model; may be given again")
    add("--neural", metavar="NAME", help="a causal Hugging Face model")
    add(
        "--out",
        metavar="FILE",
        help="for 'id text' lines (default: standard output, unless measuring)",
    )
    add("--full", action="store_true", help="write the whole list reranked, in its own format")
    add("--reference", metavar="FILE", help="measure against these transcripts")
    add("--tune", metavar="NBEST", help="fit the weights on this development list")
    add("--tune-reference", metavar="FILE", help="its transcripts")
    add("--metric", default="wer", metavar="NAME", help="wer (default), cer or bleu")
    add("--weights", metavar="FILE", help="use saved weights")
    add("--save-weights", metavar="FILE")
    add(
        "--lm-weight",
        type=float,
        action="append",
        metavar="X",
        help="once for each model (default: 0.3 in all)",
    )
    add("--neural-weight", type=float, metavar="X", help="default 0.3")
    add("--word-bonus", type=float, metavar="X", help="added for each word (default 0)")
    add("--oov-penalty", type=float, metavar="X", help="taken off for each OOV word (default 0)")
    add("--acoustic-scale", type=float, metavar="X", help="for Kaldi's costs (default 1)")
    add(
        "--format", metavar="NAME", help="espnet, kaldi, moses, jsonl, csv or tsv (default: detect)"
    )
    add("--seed", type=int, default=0, help="for tuning and the bootstrap")
    for shared in (_device, _encoding, _json):
        shared(add)


def _in_out(add: Add) -> None:
    add("model", metavar="IN")
    add("out", metavar="OUT", help=".safetensors or .arpa[.gz]")
    _encoding(add)


def _convert(add: Add) -> None:
    _in_out(add)
    add("--quantize", type=int, metavar="BITS", help="for each value: 4 to 8, or 16")


def _prune(add: Add) -> None:
    _in_out(add)
    add(
        "--entropy",
        type=float,
        metavar="X",
        help="drop n-grams that raise perplexity by less than this share",
    )
    add("--ngrams", type=_positive, metavar="N", help="or keep at most N n-grams")
    add("--size", metavar="SIZE", help="or fit a checkpoint of this size, as in 50M")


def _mix(add: Add) -> None:
    add("models", nargs="+", metavar="MODEL")
    add("--out", required=True, metavar="MODEL", help=".safetensors, or .arpa[.gz], which merges")
    add("--valid", metavar="FILE", help="fit the weights on this text")
    add(
        "--weights", type=float, nargs="+", metavar="X", help="or give them; the cache's comes last"
    )
    add("--by-context", action="store_true", help="let fitted weights depend on the previous word")
    add(
        "--cache",
        type=_positive,
        default=0,
        metavar="M",
        help="add the distribution of the last M tokens",
    )
    add("--merge", action="store_true", help="write one backoff model, not the exact mixture")
    _encoding(add)
    _json(add)


def _compare(add: Add) -> None:
    _corpus(add)
    add("--test", nargs="+", required=True, metavar="FILE")
    add(
        "--smoothing",
        nargs="+",
        default=["all"],
        metavar="NAME",
        help="as in train, or NAME-backoff, glm-uniform, glm-learned (default: all twelve)",
    )
    add("-o", "--orders", nargs="+", default=["3"], metavar="N", help="1 to 20, or inf (default 3)")
    add("--discounts", type=int, nargs="+", default=[3], metavar="K", help="for mkn (default 3)")
    add(
        "--sizes",
        type=float,
        nargs="+",
        default=[1.0],
        metavar="SHARE",
        help="of the corpus, from its start (default 1)",
    )
    add(
        "--valid",
        metavar="FILE",
        help="fit additive, absolute, jelinek-mercer and glm on this text",
    )
    add("--tune-kn", action="store_true", help="fit the discounts of kn and mkn on it too")
    add("--out", metavar="FILE", help="write every figure as .csv or .json")
    add("--report", metavar="FILE", help="write a self-contained HTML report")
    _json(add)


def _filter(add: Add) -> None:
    _model(add)
    add(
        "shards",
        nargs="+",
        metavar="SHARD",
        help="JSON Lines, Parquet or text files, or folders of them",
    )
    add(
        "--out",
        required=True,
        metavar="FOLDER",
        help="for shards of the same names; finished ones are skipped",
    )
    add("--min-perplexity", type=float, metavar="X")
    add("--max-perplexity", type=float, metavar="X")
    add(
        "--percentile",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="over all shards: 0 30 keeps the best 30%%",
    )
    add("--text-field", default="text", metavar="NAME")
    add("--score-field", default="perplexity", metavar="NAME")
    add("--skip-bad", action="store_true", help="report bad records and go on")
    for shared in (_cluster, _device, _encoding, _json):
        shared(add)


_COMMANDS = {  # name: (flags, the module that runs it, summary)
    "train": (_train, "making", "estimate a model from text"),
    "score": (_score, "scoring", "print log10 probability, tokens and OOV count for each line"),
    "perplexity": (_text, "scoring", "measure a text"),
    "info": (_info, "describing", "describe a model"),
    "next": (_next, "generating", "list the likeliest next words, with log10 probabilities"),
    "sample": (_sample, "generating", "draw sentences"),
    "rescore": (_rescore, "rescoring", "rerank n-best lists"),
    "convert": (_convert, "making", "convert between safetensors and ARPA, or quantise"),
    "prune": (_prune, "making", "shrink a model by relative entropy"),
    "mix": (_mix, "making", "interpolate models"),
    "compare": (_compare, "comparing", "sweep smoothers, orders, discounts and training sizes"),
    "filter": (_filter, "filtering", "keep documents by their perplexity"),
}


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "torchkn", description="N-gram language models as PyTorch tensors.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"torchkn {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (flags, module, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        flags(command.add_argument)
        command.add_argument(
            "--threads", type=_positive, metavar="N", help="CPU threads (default: all)"
        )
        command.set_defaults(run=f"{module}:run_{name}")
    return parser
