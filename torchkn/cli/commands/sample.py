"""The command `sample`."""

from argparse import Namespace

from torchkn.cli import flags

SUMMARY = "draw random sentences"
EXAMPLE = "torchkn sample -m model.safetensors -n 3 --seed 0"


def add_flags(add: flags.Add) -> None:
    flags.model(add)
    add(
        "-n",
        "--count",
        type=flags.positive,
        default=10,
        metavar="N",
        help="how many sentences to draw",
    )
    add(
        "--prompt",
        default="",
        metavar="TEXT",
        help="the words that each sentence starts with (default: none)",
    )
    add(
        "--max-tokens",
        type=flags.positive,
        default=100,
        metavar="N",
        help="the most words to add to the prompt",
    )
    add(
        "--temperature",
        type=float,
        default=1.0,
        metavar="T",
        help="above 1 makes rare words likelier, and below 1 makes them rarer",
    )
    add(
        "-k",
        "--top-k",
        type=flags.positive,
        metavar="K",
        help="draw each word from only the K likeliest (default: from all)",
    )
    add("--seed", type=int, help="a seed gives the same sentences again (default: a random one)")
    flags.device(add)


def run(arguments: Namespace) -> None:
    from torchkn.models.module.generate import sample_batches
    from torchkn.models.module.language_model import core_of, open_model
    from torchkn.models.running.placement import SAMPLING
    from torchkn.runtime.devices import prefer_cpu

    device = prefer_cpu(arguments.device, SAMPLING)
    model = core_of(open_model(flags.model_file(arguments, arguments.model, verify=True), device))
    settings = {k: getattr(arguments, k) for k in ("max_tokens", "temperature", "top_k", "seed")}
    for sentences in sample_batches(model, arguments.count, arguments.prompt, **settings):
        print("\n".join(sentence.replace("\n", " ") for sentence in sentences))
