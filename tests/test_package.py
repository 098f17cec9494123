"""The public surface, the wheel, and what happens without extras."""

import inspect
import os
import re
import shutil
import sys
import zipfile

import pytest
import torch
from public import docstring, public_members
from support import ROOT, TEST, TRAIN, pretrained, python, write

import torchkn
from torchkn.runtime.compiler import targets
from torchkn.runtime.compiler.package import every_kernel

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


def test_trains_help_lists_its_options():
    assert "- `min_count`: keep only" in torchkn.train.__doc__
    assert inspect.signature(torchkn.train).parameters["smoothing"].default == "mkn"
    with pytest.raises(TypeError, match="unexpected keyword argument 'smothing'"):
        torchkn.train(TRAIN, smothing="kn")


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


def built_wheel(folder, **variables):
    """(what building a copy of the package printed, its wheel)."""
    pytest.importorskip("setuptools", "77")
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    left_out = shutil.ignore_patterns("__pycache__", "_compiled")
    shutil.copytree(ROOT / "torchkn", folder / "torchkn", ignore=left_out)
    program = "import setuptools.build_meta as backend; backend.build_wheel('dist')"
    done = python("-c", program, cwd=folder, env=os.environ | variables, timeout=1800)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr, next(folder.glob("dist/*.whl"))


def unpacked(wheel, folder):
    with zipfile.ZipFile(wheel) as files:
        files.extractall(folder)
        return {name for name in files.namelist() if ".dist-info" not in name}


def test_a_build_that_cannot_compile_warns_and_holds_the_whole_package(tmp_path):
    (broken := tmp_path / "broken").mkdir()
    write(broken / "numba.py", ["raise ImportError('not today')"])
    printed, wheel = built_wheel(tmp_path, PYTHONPATH=str(broken))
    assert "could not be compiled" in printed and "not today" in printed
    assert (
        unpacked(wheel, tmp_path / "site")
        == {
            path.relative_to(tmp_path).as_posix()
            for path in (tmp_path / "torchkn").rglob("*")
            if path.is_file() and "__pycache__" not in path.parts
        }
        >= {"torchkn/py.typed"}
    )
    program = "import torchkn.runtime.arrays as a; print(a.segment_sums(a.np.ones(2), [0, 2]))"
    cache = {"TORCHKN_CACHE": str(tmp_path / "cache")}
    done = python("-c", program, cwd=tmp_path / "site", env=os.environ | cache)
    assert done.stdout == "[2.]\n" and "not compiled when it was installed" in done.stderr


@pytest.mark.slow
def test_a_portable_wheel_gives_the_same_results_at_each_level(cli, tmp_path):
    _, wheel = built_wheel(tmp_path, TORCHKN_BUILD="portable")
    assert re.fullmatch(r"torchkn-[\d.]+-py3-none-(?!any)\w+\.whl", wheel.name)
    names = unpacked(wheel, site := tmp_path / "site")
    for target in targets.portable():
        assert {f"torchkn/_compiled/{target.folder}/{name}" for name in every_kernel()} < names
    examples, model = ROOT / "examples", tmp_path / "model"
    logits = examples / "speech/test.safetensors", "--labels", examples / "speech/vocab.json"
    commands = [
        ["train", examples / "corpus.txt", "--lowercase", "--quantize", 8, "--out", model],
        ["score", "-m", model, examples / "test.txt", "--per-token"],
        ["decode", "-m", model, *logits],
    ]
    expected = [(cli(*each).out, model.read_bytes()) for each in commands]
    for target in (each for each in targets.runnable() if each in targets.portable()):
        for command, (out, stored) in zip(commands, expected, strict=True):
            cache = {"TORCHKN_CACHE": str(tmp_path / "cache")}
            done = python("-m", "torchkn", *command, cwd=site, env=os.environ | cache)
            assert (done.stdout, model.read_bytes()) == (out, stored), done.stderr
            assert "compiling" not in done.stderr
        shutil.rmtree(site / "torchkn/_compiled" / target.folder)  # which leaves the next level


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


def test_a_pretrained_model_runs():
    """CI excuses a test whose own model cannot be downloaded, but never this one."""
    try:
        network = pretrained("AutoModelForCausalLM", "distilbert/distilgpt2")
    except pytest.skip.Exception:
        pytest.skip("no pretrained model could be run")
    assert network(torch.tensor([[464, 3797]])).logits.isfinite().all()
