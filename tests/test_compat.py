"""Programs that import `kenlm` or `pyctcdecode` run unedited on `compat/`, or after `stand_in`."""

import json
import os
import shutil
import zipfile
from importlib.util import find_spec
from types import UnionType
from typing import get_args, get_origin

import pytest
from speech import CORPUS, LETTERS, speech_folder
from support import ROOT, python

import torchkn
from torchkn import ctc, kenlm

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
DEPENDENTS = ["transformers", "datatrove", "espnet"]


def run(*arguments, compat):
    path = os.pathsep.join(map(str, [*[ROOT / "compat"] * compat, ROOT, *more_paths()]))
    done = python(*arguments, env=os.environ | {"PYTHONPATH": path})
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def more_paths():
    return filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))


@pytest.mark.parametrize("start", ["", "import torchkn; torchkn.stand_in()"])
def test_the_imports_give_the_stand_ins(start, model_path):
    program = f"""{start}
from pyctcdecode.alphabet import BLANK_TOKEN_PTN
import importlib.util, sys, kenlm, pyctcdecode.decoder, torchkn
from pyctcdecode.language_model import LanguageModel
assert kenlm is torchkn.kenlm and pyctcdecode is torchkn.ctc and "torch" not in sys.modules
assert pyctcdecode.decoder.build_ctcdecoder is torchkn.ctc.build_ctcdecoder
assert importlib.util.find_spec("kenlm") and importlib.util.find_spec("pyctcdecode")
assert isinstance(torchkn.ctc_language_model(sys.argv[1]), LanguageModel)
"""
    run("-W", "error::UserWarning", "-c", program, model_path, compat=not start)


def test_torchkn_alone_takes_neither_name():
    program = "import sys, torchkn.ctc; print({'kenlm', 'pyctcdecode'} & {*sys.modules})"
    assert run("-c", program, compat=False) == "set()\n"
    with pytest.raises(torchkn.TorchknError, match="not for 'numpy'"):
        torchkn.stand_in("numpy")


def test_standing_in_too_late_gives_a_warning():
    pytest.importorskip("kenlm")
    done = python("-c", "import kenlm, torchkn; torchkn.stand_in('kenlm')")
    assert done.returncode == 0 and "kenlm is already imported" in done.stderr


@pytest.mark.parametrize(
    ("folder", "wheel", "files"),
    [
        (
            ".",
            "torchkn_compat-" + torchkn.__version__,
            {"kenlm.py", "pyctcdecode.py", "_torchkn_compat.py", "torchkn_compat.pth"}
            | {f"torchkn_programs/{each.name}" for each in ROOT.glob("compat/*_programs/*.py")},
        ),
        ("placeholders/kenlm", "kenlm-0.3.0+torchkn", set()),
        ("placeholders/pyctcdecode", "pyctcdecode-0.5.0+torchkn", set()),
    ],
)
def test_the_wheels_hold_nothing_else(folder, wheel, files, tmp_path):
    pytest.importorskip("setuptools", "77")
    source = shutil.copytree(ROOT / "compat", tmp_path / "compat") / folder
    done = python("-c", "import setuptools.build_meta as b; b.build_wheel('dist')", cwd=source)
    assert done.returncode == 0, done.stderr
    with zipfile.ZipFile(source / f"dist/{wheel}-py3-none-any.whl") as packed:
        assert {name for name in packed.namelist() if ".dist-info" not in name} == files


@pytest.mark.parametrize("real", [False, True])
def test_versions_are_found_by_name_but_are_not_listed_for_pip(real, tmp_path):
    if real:
        (folder := tmp_path / "kenlm-0.2.0.dist-info").mkdir()
        (folder / "METADATA").write_text("Name: kenlm\nVersion: 0.2.0\n")
    program = """import site, sys
for folder in sys.argv[1:]:
    site.addsitedir(folder)
from importlib.metadata import distributions, version
print(version("pyctcdecode"), version("kenlm"), [each.name for each in distributions()])
assert "torchkn" not in sys.modules and not list(distributions(name="other"))
"""
    source = shutil.copytree(ROOT / "compat", tmp_path / "compat")
    done = python("-I", "-S", "-c", program, source, tmp_path)
    expected = "0.2.0 ['kenlm']" if real else "0.3.0+torchkn []"
    assert (done.stdout, done.stderr) == (f"0.5.0+torchkn {expected}\n", "")


def test_results_have_the_types_that_pyctcdecode_names(model_path):
    from torchkn.ctc.decoder import Frames, LMState, OutputBeam, OutputBeamMPSafe, WordFrames

    def fits(value, kind):
        if (origin := get_origin(kind)) is UnionType:
            return any(fits(value, each) for each in get_args(kind))
        if origin is None or not isinstance(value, origin):
            return origin is None and isinstance(value, kind)
        kinds = get_args(kind) * (len(value) if origin is list else 1)
        return len(kinds) == len(value) and all(map(fits, value, kinds))

    decoder, logits = ctc.build_ctcdecoder(["w", "0"], model_path), [[9.0, 0, 0], [0, 9.0, 0]]
    best = decoder.decode_beams(logits)[0]
    assert fits(best, OutputBeam) and not fits(best, OutputBeamMPSafe) and fits(best[1], LMState)
    assert fits(best[2][0], WordFrames) and fits(best[2][0][1], Frames)
    assert fits(decoder.decode_beams_batch(None, [logits])[0][0], OutputBeamMPSafe)


def test_errors_have_the_real_packages_types(model_path, tmp_path):
    model, state = kenlm.Model(model_path), kenlm.State()
    for call in (
        lambda: kenlm.Model(model_path, 3),
        lambda: model.BeginSentenceWrite(None),
        lambda: model.NullContextWrite(None),
        lambda: model.BaseScore("state", "w0", state),
        lambda: model.BaseFullScore(state, "w0", 3),
    ):
        with pytest.raises(TypeError):
            call()
    (junk := tmp_path / "junk.arpa").write_text("junk\n")
    with pytest.raises(ValueError, match="junk"):
        ctc.language_model.load_unigram_set_from_arpa(junk)
    with pytest.raises(ValueError, match="found 'more'"):
        ctc.Alphabet.loads('{"labels": [""], "is_bpe": false, "more": 1}')
    (decoder := ctc.build_ctcdecoder(["w", "0"], model_path)).reset_params(beta=float("nan"))
    with pytest.raises(ValueError, match="beta must be a number"):
        decoder.decode([[0.0, 1.0, 2.0]])
    with pytest.raises(pytest.importorskip("huggingface_hub.errors").LocalEntryNotFoundError):
        ctc.BeamSearchDecoderCTC.load_from_hf_hub("owner/name", tmp_path, local_files_only=True)


def test_a_decoder_does_not_keep_its_model_in_the_container(model_path):
    decoder = ctc.build_ctcdecoder(["w", "0"], model_path, alpha=0.25)
    assert decoder.model_container[key := decoder._model_key].alpha == 0.25
    del decoder
    assert ctc.BeamSearchDecoderCTC.model_container[key] is None


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """What the dependents give (on the real packages, on the stand-ins)."""
    for name in ("kenlm", "pyctcdecode", "sentencepiece", *DEPENDENTS):
        if find_spec(name) is None:
            pytest.skip(f"{name} is not installed")
    import sentencepiece

    folder = tmp_path_factory.mktemp("dependents")
    torchkn.train(CORPUS, 3).save(folder / "words.arpa")
    ctc.build_ctcdecoder(LETTERS, folder / "words.arpa").save_to_dir(
        speech_folder(folder / "speech")
    )
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(CORPUS), model_prefix=folder / "en.sp", vocab_size=30, minloglevel=2
    )
    pieces = sentencepiece.SentencePieceProcessor(str(folder / "en.sp.model"))
    torchkn.train(list(map(" ".join, pieces.encode(CORPUS, out_type=str))), 3).save(
        folder / "a.arpa"
    )
    (folder / "a.arpa").rename(folder / "en.arpa.bin")
    script = ROOT / "tests/dependents.py", folder, *DEPENDENTS
    return [json.loads(run(*script, compat=each).splitlines()[-1]) for each in (False, True)]


def leaves(value):
    if isinstance(value, dict | list):
        parts = value.values() if isinstance(value, dict) else value
        return [leaf for each in parts for leaf in leaves(each)]
    return [value]


@pytest.mark.slow
def test_dependents_give_the_same_results(results):
    real, ours = results
    assert real["modules"] == ["kenlm", "pyctcdecode"]
    assert ours["modules"] == ["torchkn.kenlm", "torchkn.ctc"]
    for name in DEPENDENTS:
        assert leaves(ours[name]) == pytest.approx(leaves(real[name]), abs=1e-3), name
    pooled, _, unweighted, beta, saved, heard = ours["transformers"]
    assert pooled["text"] == ["the cat sat", "a dog ate the fish"] and pooled["word_offsets"]
    assert heard["text"] == "the cat sat" and len(heard["chunks"]) == 3
    assert saved == unweighted["text"] == "the kat sat" and beta == 0.25
