"""The benchmark's flags, and its list of topics."""

import argparse
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

from torchkn.cli.main import guarded
from torchkn.errors import TorchknError

TOPICS = {
    "training": "text to a saved model, and its size",
    "scoring": "ids and strings to scores, and the limit of memory",
    "launches": "the PyTorch kernel's launches and bytes moved, as on a GPU",
    "ngrams": "millions of separate n-grams",
    "small_work": "small models and small batches",
    "start": "a new install: the time to install, first runs and later runs",
    "binaries": "KenLM's binary files: querying, unpacking and recovering (needs --data)",
    "filtering": "CCNet's filter, from shard to shard (needs --data)",
    "decoding": "CTC beam search beside its peers (needs --data)",
    "decoding-lexicon": "ctc_decoder beside flashlight-text (needs --data)",
    "boosting": "phrase boosting and a model over words in Whisper (needs --data)",
    "boosting-time": "what those two add to Whisper's decoding time (needs --data)",
    "whisper": "Whisper beside generate and faster-whisper (needs --data)",
    "arpa": "converting, quantising and one-at-a-time calls",
    "updating": "counts, updates and KenLM's binaries, beside lmplz (needs --data)",
    "srilm": "the stand-ins for SRILM, and mixing and pruning, beside SRILM on the PATH",
    "small": "the best model for a size, and approximate tables (needs --data)",
    "small-large": "the same for the whole corpus, and its WER (needs --data)",
    "serving": "live streams, hotwords and confidences (needs --data)",
    "serving-transducers": "their accuracy on onsets, and the cost of fusion (needs --data)",
    "selection": "choosing data by a sample, and completing words (needs --data)",
    "fusion": "next-token distributions, and distilgpt2 with an n-gram model",
    "fusion-top": "the states of a batch, and the best next tokens",
    "memory": "training within 1G",
    "scale": "time, memory and disk as the corpus grows",
    "methods": "the time that each smoother takes",
    "quality": "discounts, tuning, unlimited order and mixing (needs --data)",
    "rescoring": "LibriSpeech and Moses lists (needs --data)",
    "neural": "rescoring LibriSpeech with distilgpt2 (needs --data)",
    "neural-training": "a small network with and without an n-gram prior (needs --data)",
    "skipping": "skip n-grams by weighting, order and size (needs --data)",
    "skipping-large": "skip n-grams of the whole corpus (needs --data)",
}


def main() -> int:
    listed = "\n".join(f"  {name:<21}{summary}" for name, summary in TOPICS.items())
    parser = argparse.ArgumentParser(
        description="Measure torchkn beside KenLM.",
        epilog=f"topics:\n{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("topics", nargs="*", default=["training", "scoring"], help="default: training scoring")
    add("--train", type=Path, help="a sentence a line (default: the novels of --data)")
    add("--test", type=Path, help="text to score")
    add("--valid", type=Path, help="text to fit on, for fusion")
    add("--data", type=Path, help="the folder of public corpora (docs/development.md)")
    add("-o", "--order", type=int, default=5)
    add("--device", default="cpu", help="cpu or cuda[:N]")
    add("--kenlm", type=Path, help="the folder of KenLM's programs (default: PATH)")
    add("--work", type=Path, help="keep models here between runs (default: a temporary folder)")
    add("--charts", type=Path, help="draw the charts of the docs in this folder")
    add(
        "--words",
        type=int,
        nargs="+",
        default=[2_000_000, 20_000_000, 200_000_000],
        help="for scale",
    )
    parser.set_defaults(threads=None, command="benchmark")
    arguments = parser.parse_args()
    for name in ("train", "test", "valid"):
        if getattr(arguments, name) is None and arguments.data:
            setattr(arguments, name, arguments.data / f"novels/{name}.txt.xz")
    if not arguments.train or not arguments.test:
        parser.error("give --train and --test, or --data")
    for topic in arguments.topics:
        if topic not in TOPICS or ("--data" in TOPICS[topic] and not arguments.data):
            parser.error(f"{topic} needs --data" if topic in TOPICS else f"{topic} is not a topic")

    def run() -> None:
        from benchmarks.harness import Bench, processor_name

        warnings.filterwarnings(
            "ignore", "the .* cannot be estimated|stupid backoff|.* the hotword"
        )
        with tempfile.TemporaryDirectory(prefix="torchkn-") as temporary:
            bench = Bench(arguments, arguments.work or Path(temporary))
            print(
                f"{processor_name()}, {bench.cores} cores, device {bench.device}; order "
                f"{arguments.order} of {arguments.train.name}"
            )
            for topic in arguments.topics:
                module, _, part = topic.partition("-")
                try:
                    getattr(import_module(f"benchmarks.{module}"), part or "run")(bench)
                except ModuleNotFoundError as error:
                    raise TorchknError(
                        f"{topic} needs a package; run: pip install {error.name}"
                    ) from None
            if arguments.charts and bench.headlines:
                from benchmarks.charts import draw_speed

                draw_speed(bench.headlines, processor_name(), arguments.charts / "speed.svg")

    return guarded(run, arguments)
