"""No argument of any command or public function is dropped or guessed at."""

import argparse
import inspect
import os
import shlex
from importlib import import_module

import pytest
from public import public_names
from support import TEST, TRAIN, VALID, saved, write

import torchkn
from torchkn.cli.demo import score_or_demo
from torchkn.cli.main import COMMANDS, build_parser

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
ONE_FILE = {
    "against", "acoustic", "arpa", "hotwords", "html", "labels", "lexicon", "like", "model",
    "neural", "out", "reference", "report", "save_folder", "save_like", "save_logits",
    "save_weights", "text", "tokenizer", "tune", "tune_reference", "update", "valid", "vocab",
    "weights",
}  # fmt: skip


def valued(command):
    """(a parser in which nothing is required, its arguments that take a value)."""
    commands = build_parser([command])._actions[-1]
    actions = (parser := commands.choices[command])._actions
    for action in actions:
        action.required = False
    return parser, [each for each in actions if each.nargs != 0]


@pytest.mark.parametrize("command", COMMANDS)
def test_a_repeated_flag_extends_or_is_refused_or_warns(command, capsys):
    parser, actions = valued(command)
    for action in (each for each in actions if each.option_strings):
        flag, size = action.option_strings[-1], 2 if action.nargs == 2 else 1
        values = ["a=1", "b=2"] if action.metavar == "NAME=X" else list(action.choices or "12")
        first, last = ([flag, *[value] * size] for value in values[:2])

        def parsed(*words, dest=action.dest):
            return getattr(parser.parse_args(words), dest)

        if action.nargs in ("*", "+") or isinstance(action, argparse._AppendAction):
            assert parsed(*first, *last) == parsed(*first) + parsed(*last), flag
            continue
        if action.dest != "model":
            assert parsed(*first, *first) == parsed(*first) and not capsys.readouterr().err, flag
        if action.dest in ONE_FILE or action.metavar in ("FILE", "MODEL"):
            with pytest.raises(SystemExit):
                parsed(*first, *last)
        else:
            assert parsed(*first, *last) == parsed(*last), flag
        assert f"{flag} is given twice" in capsys.readouterr().err


@pytest.mark.parametrize("command", COMMANDS)
def test_an_empty_value_is_refused_unless_it_is_text(command, capsys):
    parser, actions = valued(command)
    positionals = [each for each in actions if not each.option_strings]
    for action in actions:
        before = action.option_strings[-1:] or ["x"] * positionals.index(action)
        words = [*before, *[""] * (2 if action.nargs == 2 else 1)]
        later = command in ("train", "count") and action.dest in (
            "corpus",
            "discount_fallback",
            "prune",
        )
        if later or action.dest in ("prefixes", "prompt", "blank", "silent"):
            assert getattr(parser.parse_args(words), action.dest) in ("", [""])
        else:
            with pytest.raises(SystemExit):
                parser.parse_args(words)
            assert len(capsys.readouterr().err.splitlines()) == 1


def test_an_empty_corpus_is_standard_input_or_is_refused(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = write(tmp_path / "text", TRAIN).read_bytes()
    write(tmp_path / "other.txt", ["intruder"])
    for command in ("train", "count"):
        assert cli(command, "-o", 2, "", stdin=text).out == cli(command, "-o", 2, "text").out
        cli(command, "text", "", fails="empty string")
    expected = cli("train", "text", "-o", 2, "--prune", 0, 1).out
    for words in ('"" --prune 0 1', '--prune 0 1 ""', '--prune 0 1 --discount_fallback ""'):
        assert cli("train", "-o", 2, *shlex.split(words), stdin=text).out == expected


def test_two_flags_of_counts_are_both_read(cli, tmp_path):
    for name, text in (("a", TRAIN), ("b", VALID)):
        cli("count", write(tmp_path / "text", text), "-o", 2, "--out", tmp_path / name)
    a, b = tmp_path / "a", tmp_path / "b"
    both = cli("train", "-o", 2, "--counts", a, b).out
    assert cli("train", "-o", 2, "--counts", a, "--counts", b).out == both


def test_messages_say_what_to_try(cli, model_path, tmp_path):
    text, out = write(tmp_path / "text", TRAIN), tmp_path / "out.safetensors"
    cli("train", text, "--size", "50%", "--out", out, fails="not the share 50%")
    cli("prune", model_path, out, "--size", "50%", fails="not the share 50%")
    assert "%" not in cli("prune", model_path, out, "--size", "half", fails="not a size").err
    assert "M is MiB" in " ".join(cli("prune", "--help").out.split())
    cli("train", text, "--out", tmp_path / "lm.gz", fails="--format arpa")
    cli("train", text, "--limit_vocab_file", text, fails="--vocab is like it")


def test_the_script_says_when_it_uses_the_demo_model(model, tmp_path, capfd):
    model.save(tmp_path / "demo.safetensors")
    assert score_or_demo([str(write(tmp_path / "mine.txt", TEST))], tmp_path) == 0
    assert "scoring with the demo model" in capfd.readouterr().err


PATHS = {
    "against", "corpus", "counts", "kenlm_model_path", "lm", "model", "models",
    "nbest", "out", "path", "sample", "temp_dir", "tokenizer", "update", "valid", "vocab",
}  # fmt: skip


def calls(model, path):
    """Working arguments for each public function that can be given a path."""
    return {
        "train": {"corpus": TRAIN, "order": 2},
        "count": {"corpus": TRAIN, "order": 2},
        "load": {"path": path},
        "prune": {"model": model, "ngrams": 500},
        "quantize": {},
        "read_nbest": {},
        "mix": {"models": [model, model], "valid": VALID},
        "rescore": {"nbest": {"u": [("w0", 0.0)]}, "models": model},
        "document_likeness": {"sample": VALID, "documents": TEST},
        "document_perplexities": {"model": model, "documents": TEST},
        "ctc_language_model": {},
        "build_ctcdecoder": {"labels": ["w", "0"]},
        "ctc_decoder": {"lexicon": None, "tokens": ["-", "|", "w"]},
    }


@pytest.mark.parametrize(
    ("name", "argument"),
    [
        (name, argument)
        for name, thing in public_names().items()
        if inspect.isfunction(thing)
        for argument in inspect.signature(thing).parameters
        if argument in PATHS
    ],
)
def test_an_empty_string_is_never_the_current_folder(
    name, argument, model, model_path, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "text.txt", TRAIN)
    module, _, function = name.rpartition(".")
    given = calls(model, model_path)[function]
    with pytest.raises((ValueError, OSError)) as caught:
        getattr(import_module(module), function)(**given | {argument: ""})
    assert os.listdir() == ["text.txt"] and "text.txt" not in str(caught.value)


def tables():
    pandas, arrow = pytest.importorskip("pandas"), pytest.importorskip("pyarrow")
    texts = [None, *TRAIN[:100], None, *TRAIN[100:]]
    frame = pandas.DataFrame({"id": range(len(texts)), "text": texts})
    return [
        frame,
        frame.convert_dtypes(),
        frame.text,
        frame.text.astype("string"),
        iter([frame[:50], frame[50:]]),
        arrow.Table.from_pandas(frame),
        texts,
    ]


def test_a_table_is_read_as_its_rows_and_missing_texts_are_skipped(model, tmp_path):
    expected = saved(torchkn.train(TRAIN, 3), path := tmp_path / "model.arpa")
    for table in tables():
        assert saved(torchkn.train(table, 3), path) == expected
    expected = torchkn.count(TRAIN, 2).counts[1]
    assert all(torchkn.count(table, 2).counts[1].equal(expected) for table in tables())
    tuned = [torchkn.train(VALID, 2, valid=each).score(TEST) for each in (TRAIN, tables()[0])]
    assert tuned[0].equal(tuned[1])
    assert model.perplexity(tables()[2]).tokens == model.perplexity(TRAIN).tokens
    with pytest.raises(torchkn.TorchknError, match="not float"):
        torchkn.train(["a", float("nan"), 1.5])


def test_a_table_has_fields_as_a_file_of_records_has(model):
    frame = pytest.importorskip("pandas").DataFrame({"body": ["a b", "b"], "n": [2, 1]})
    found = torchkn.count(frame, 2, text_field="body", weight_field="n").counts[1]
    assert found.equal(torchkn.count(["a b", "a b", "b"], 2).counts[1])
    with pytest.raises(torchkn.TorchknError, match="body"):
        torchkn.train(frame)
    for call in (model.perplexity, lambda words: torchkn.train(TRAIN, vocab=words)):
        with pytest.raises(torchkn.TorchknError, match="not the whole DataFrame"):
            call(frame)
    with pytest.raises(torchkn.TorchknError, match="--valid does not apply"):
        torchkn.train(TRAIN, "inf", valid=frame)
