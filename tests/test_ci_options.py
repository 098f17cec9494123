import os

from support import ROOT, python

TESTS = """
import pytest
def test_plain(): pass
def test_peer(): pytest.importorskip("peer")
def test_gpu(): pytest.skip("needs a CUDA GPU")
"""


def test_a_second_run_takes_the_skipped_tests_and_may_not_skip_them(tmp_path):
    def last_line(*flags):
        command = "-m", "pytest", "-q", "-p", "ci_options", "--passed=passed", *flags
        settings = os.environ | {"PYTHONPATH": str(ROOT / "tests"), "PYTEST_ADDOPTS": ""}
        return python(*command, cwd=tmp_path, env=settings).stdout.splitlines()[-1]

    (tmp_path / "test_some.py").write_text(TESTS)
    assert last_line().startswith("1 passed, 2 skipped")
    assert last_line("--no-skips").startswith("1 failed, 1 skipped")
    (tmp_path / "peer.py").touch()
    assert last_line("--no-skips").startswith("1 passed, 1 skipped")
