"""The public surface, the wheel, and what happens without extras."""

import inspect
import re
import shutil
import sys
import zipfile
from dataclasses import fields

import pytest
from public import docstring, public_members
from support import ROOT, TEST, TRAIN, python, write

import torchkn
from torchkn.cli.main import build_parser
from torchkn.estimate.options import Options

# What the extras and the peers bring, by the names under which it is imported.
OPTIONAL = """
    transformers tokenizers sentencepiece sacrebleu matplotlib dask distributed pyarrow datasets
    huggingface_hub soundfile soxr pyctcdecode pygtrie kenlm triton jiwer flashlight
"""


def test_every_public_name_exists():
    assert [getattr(torchkn, name).__name__ for name in torchkn.__all__] == torchkn.__all__


def test_everything_public_has_a_docstring():
    assert [name for name, thing in public_members().items() if not docstring(thing)] == []


def test_help_and_a_star_import_need_no_extra():
    program = f"""
import sys
sys.modules.update(dict.fromkeys({OPTIONAL.split()}))
import torchkn, torchkn.ctc, torchkn.kenlm
for module in (torchkn, torchkn.ctc, torchkn.kenlm):
    help(module)
    exec(f"from {{module.__name__}} import *", {{}})
"""
    done = python("-c", program)
    assert done.returncode == 0, done.stderr[-3000:]
    described = re.findall(r"^    (?:class )?(\w+)(?:\(| = class )", done.stdout, re.MULTILINE)
    assert sorted(set(torchkn.__all__) - set(described)) == []


def test_trains_flags_are_its_arguments():
    flags = set(vars(build_parser().parse_args(["train", "text", "--out", "m"]))) - {
        "command",
        "run",
        "no_progress",
    }
    flags -= {"arpa", "text", "sort_memory", "temp_prefix"}  # lmplz's names
    arguments = inspect.signature(torchkn.train).parameters
    assert {flag.replace("text_recipe", "recipe") for flag in flags} <= set(arguments)
    assert {
        each.name.replace("text_recipe", "recipe"): each.default for each in fields(Options)
    }.items() <= {k: v.default for k, v in arguments.items()}.items()


@pytest.mark.parametrize(
    ("module", "extra", "command"),
    [
        ("transformers", "transformers", "train text --tokenizer gpt2 --out m"),
        ("transformers", "transformers", "rescore list --neural gpt2"),
        ("sentencepiece", "sentencepiece", "train text --tokenizer list --out m"),
        ("distributed", "dask", "train text --workers 2 --out m"),
        ("matplotlib", "report", "compare text --test text --report r.html"),
        ("sacrebleu", "bleu", "rescore list -m model --metric bleu"),
        ("pyarrow", "parquet", "filter -m model a.parquet --out kept"),
    ],
)
def test_a_missing_extra_names_its_install_command(
    module, extra, command, cli, model, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    model.save("model")
    for name, lines in (
        ("text", TRAIN),
        ("list", ["0 ||| w0 ||| x ||| 0"]),
        ("a.parquet", ["PAR1"]),
    ):
        write(tmp_path / name, lines)
    cli(*command.split(), fails=f'pip install ".[{extra}]"')


def test_the_wheel_holds_the_whole_package(tmp_path):
    pytest.importorskip("setuptools", "77")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    shutil.copytree(
        ROOT / "torchkn", tmp_path / "torchkn", ignore=shutil.ignore_patterns("__pycache__")
    )
    done = python(
        "-c", "import setuptools.build_meta as backend; backend.build_wheel('dist')", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info" not in name}
    assert packed == {
        path.relative_to(tmp_path).as_posix()
        for path in (tmp_path / "torchkn").rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert "torchkn/py.typed" in packed


@pytest.mark.slow
def test_the_benchmark_runs(tmp_path):
    write(tmp_path / "train", TRAIN)
    flags = ["--train", tmp_path / "train", "--test", write(tmp_path / "test", TEST), "-o", 3]
    done = python(ROOT / "scripts/benchmark.py", "scale", *flags, "--words", 1000, 5000)
    small, large = (
        int(row.split("|")[2].replace(",", "")) for row in done.stdout.splitlines()[-2:]
    )
    assert 0 < small < large
    done = python(ROOT / "scripts/benchmark.py", *flags, "--kenlm", tmp_path)
    assert done.returncode == 1 and "lmplz was not found" in done.stderr
