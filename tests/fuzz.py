"""Fuzz a reader with atheris: python tests/fuzz.py arpa|nbest|checkpoint|kenlm [flags]."""

import json
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
from binaries import ENGLISH, TYPES, binary, in_alphabet, scorer_bytes

import torchkn
from torchkn.models.contract.kinds import summarise
from torchkn.models.files.model_file import ModelFile

RELEASED = Path(__file__).parent / "data/v1"
CAPS = ["-timeout=60", "-rss_limit_mb=2500", "-max_len=16000", "-max_total_time=60"]
LISTS = [
    "0 ||| w0 w1 ||| d= 0 ||| -1.5\n0 |||  ||| d= 1 ||| -2e1 ||| x\n",
    '{"id": "a", "text": "w0", "score": -1, "rank": 1}\n{"id": 2, "nbest": [{"hyp": "", '
    '"score": "0"}]}\n',
    'title\nid;text;score;rank\na;"w0 ""x""";-1,5;1\n',
    "utt_id\tscore\thyp\na\t-1\tw0\nb\t0\n",
    "a-1 tensor(-1.5, device='cuda:0')\na-2 -2\n",
]
ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    2,
    7,
    63,
    2**31,
    2**70,
    0.5,
    "",
    "inf",
    "glm",
    "mixture",
    [],
    [[]],
    [{}],
    {},
]


def use(path):
    lm = torchkn.load(path)
    summarise(ModelFile(path).read())
    lm.score(["w0 w1 w0 x", ""])
    lm.next_logprobs(lm.advance(lm.start(1), [len(lm.vocab) - 1]))
    lm.sample(1, max_tokens=3, seed=0)
    lm.save(path.with_name("out.arpa"))


def read_model_bytes(folder, data):
    (folder / "model").write_bytes(data)
    use(folder / "model")


def read_checkpoint(folder, data):
    """Most random changes only break the JSON, so odd inputs choose a setting to replace."""
    if len(data) < 8 or len(data) % 2 == 0:
        return read_model_bytes(folder, data)
    files = sorted(RELEASED.glob("*.safetensors"))
    whole = files[data[-1] % len(files)].read_bytes()
    end = 8 + int.from_bytes(whole[:8], "little")
    header = json.loads(whole[8:end])
    settings = node = json.loads(header["__metadata__"]["torchkn"])
    for byte in data[-7:-2]:
        key = (keys := list(node) if isinstance(node, dict) else range(len(node)))[byte % len(keys)]
        if byte > 230 or not (node[key] and isinstance(node[key], dict | list)):
            break
        node = node[key]
    else:
        return None
    node[key] = ODD_VALUES[data[-2] % len(ODD_VALUES)]
    header["__metadata__"]["torchkn"] = json.dumps(settings)
    text = json.dumps(header).encode()
    return read_model_bytes(folder, len(text).to_bytes(8, "little") + text + whole[end:])


def read_list(folder, data):
    for name in (
        "list",
        "kaldi/text",
        "kaldi/ac_cost",
        "kaldi/lm_cost",
        "espnet/1best_recog/text",
        "espnet/1best_recog/score",
    ):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    for name in ("kaldi", "espnet"):
        with suppress(torchkn.TorchknError):
            torchkn.rescore(folder / name, MODEL, reference=folder / "list")
    torchkn.rescore(folder / "list", MODEL).write(folder / "out", full=True)


MODEL = torchkn.load(RELEASED / "pruned.safetensors")


def main(name, *flags):
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary:
        (seeds := Path(temporary, "seeds")).mkdir()
        MODEL.save(arpa := Path(temporary, "seed.arpa"))
        reader, examples = {
            "arpa": (read_model_bytes, [arpa.read_bytes()]),
            "kenlm": (
                read_model_bytes,
                [
                    *(binary(each).read_bytes() for each in TYPES),
                    scorer_bytes("trie-unspelled", in_alphabet(ENGLISH)),
                ],
            ),
            "nbest": (read_list, [text.encode() for text in LISTS]),
            "checkpoint": (
                read_checkpoint,
                [path.read_bytes() for path in RELEASED.glob("*.safetensors")],
            ),
        }[name]

        def trial(data):
            with suppress(torchkn.TorchknError):
                reader(Path(temporary), data)

        for number, data in enumerate(examples):
            (seeds / str(number)).write_bytes(data)
            trial(data)  # compiles the kernels, which must not be instrumented
        for module in [
            m
            for key, m in sys.modules.items()
            if key.startswith(("torchkn.formats", "torchkn.tasks.rescore", "torchkn.text.reader"))
        ]:
            for owner in [
                module,
                *(each for each in vars(module).values() if isinstance(each, type)),
            ]:
                for each in vars(owner).values():
                    if type(each) is type(main) and each.__module__ == module.__name__:
                        atheris.instrument_func(each)
        atheris.Setup([sys.argv[0], str(seeds), *CAPS, *flags], trial)
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
