"""The progress bars of training and converting."""

import sys
from unittest.mock import Mock

import pytest
from support import TRAIN, write

from torchkn.runtime import progress


@pytest.fixture
def bars(cli, monkeypatch):
    """Run a command as on a terminal. Gives its bars' names, and checks that each filled up."""

    def run(*arguments):
        made = []

        def bar(desc, total=None, **_):
            made.append((desc, total, shown := Mock()))
            return shown

        monkeypatch.setattr(progress, "_bar", bar)
        monkeypatch.setattr(progress, "_allowed", True)
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
        monkeypatch.delenv("TORCHKN_PROGRESS", raising=False)
        cli(*arguments)
        measured = [each for each in made if each[1] is not None]
        for name, total, shown in measured:
            assert sum(call.args[0] for call in shown.update.call_args_list) == total, name
        assert all(shown.close.called for _, _, shown in made)
        return [name for name, _, _ in measured]

    return run


@pytest.mark.parametrize("options", [[], ["--prune", 0, 0, 1]])
def test_each_step_has_a_bar_that_ends_at_its_total(bars, tmp_path, options):
    train = ["train", write(tmp_path / "text", TRAIN), "-o", 4, *options, "--out"]
    made, arpa = tmp_path / "m.safetensors", tmp_path / "m.arpa.gz"
    assert bars(*train, made) == ["reading text", "counting", "estimating", "writing"]
    assert bars(*train, arpa) == ["reading text", "counting", "writing"]
    assert bars("convert", arpa, made) == ["reading m.arpa.gz", "writing"]
    assert bars("convert", made, arpa) == ["writing"]
    assert bars(*train, made, "--no-progress") == []
