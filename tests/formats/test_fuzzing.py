"""A short, seeded round of each model reader's fuzzer."""

import os
import re

import pytest
from support import ROOT, python


@pytest.mark.slow
@pytest.mark.parametrize("reader", ["arpa", "checkpoint", "kenlm"])
def test_damaged_models_give_a_result_or_a_clear_error(reader, tmp_path):
    pytest.importorskip("atheris")
    settings = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONHASHSEED": "0"}
    flags = "-seed=1", "-runs=2000", "-max_total_time=0"
    done = python(ROOT / "tests/fuzz.py", reader, *flags, cwd=tmp_path, env=settings)
    assert done.returncode == 0 and re.search(r"Done 2000 \w+", done.stderr), done.stderr[-3000:]
