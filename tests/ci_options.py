"""Two options for CI, which runs the tests without the peers and then with them."""

from pathlib import Path

import pytest

EXCUSES = ("needs a CUDA GPU", "cannot be downloaded")  # what no installation can mend


def pytest_addoption(parser):
    parser.addoption("--passed", type=Path, help="leave out the tests in this file; add to it")
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if (path := config.getoption("passed")) and path.exists():
        passed = set(path.read_text("utf-8").splitlines())
        items[:] = [item for item in items if item.nodeid not in passed]


def pytest_terminal_summary(terminalreporter, config):
    if path := config.getoption("passed"):
        with open(path, "a", encoding="utf-8") as file:
            file.writelines(f"{each.nodeid}\n" for each in terminalreporter.stats.get("passed", ()))


def _unskipped(report, config):
    if report.skipped and config.getoption("no_skips"):
        reason = str(report.longrepr[-1])
        if not any(excuse in reason for excuse in EXCUSES):
            report.outcome, report.longrepr = "failed", f"--no-skips: {reason}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _unskipped((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _unskipped((yield), collector.config)
