"""Every example in the docs runs and prints what is shown, and every link leads somewhere."""

import re
import shutil

import pytest
from doc_examples import FENCE, Session, agrees, examples, missing_package
from public import public_names
from support import ROOT, python

DOCS = sorted(ROOT.glob("docs/*.md"))
PAGES = [*sorted(ROOT.glob("*.md")), *DOCS]
needs_bash = pytest.mark.skipif(not shutil.which("bash"), reason="the examples are for bash")


def check_page(markdown, folder):
    """Run a page's examples in order, in a folder that holds a copy of examples/."""
    shutil.copytree(ROOT / "examples", folder / "work/examples")
    faults = []
    with Session(folder) as session:
        for example in examples(markdown):
            succeeded, printed = session.run(example)
            if not succeeded:
                if (package := missing_package(printed)) and not faults:
                    pytest.skip(f"the example at line {example.line} needs {package}")
                faults.append(f"The example at line {example.line} failed:\n{printed[-3000:]}")
                break
            if example.shown is not None and not agrees(example.shown, printed):
                faults.append(
                    f"The example at line {example.line} shows:\n{example.shown}"
                    f"but it printed:\n{printed[-3000:]}"
                )
    if faults:
        pytest.fail("\n".join(faults), pytrace=False)


@needs_bash
@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path):
    check_page(page.read_text("utf-8"), tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def prose(path):
        return FENCE.sub("", path.read_text("utf-8"))

    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings
            ], anchor


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    unlisted = {page.name for page in DOCS if f"(docs/{page.name})" not in readme}
    assert unlisted <= {"index.md"}


@pytest.mark.slow
def test_the_site_has_every_page_and_every_public_name(tmp_path):
    pytest.importorskip("mkdocstrings")
    done = python("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path)
    assert done.returncode == 0, done.stderr[-3000:]
    home = (tmp_path / "index.html").read_text("utf-8")
    assert {page.stem for page in DOCS if f'href="{page.stem}.html"' not in home} <= {"index"}
    anchors = re.findall(r' id="([\w.]+)"', (tmp_path / "reference.html").read_text("utf-8"))
    assert sorted(set(public_names()) - set(anchors)) == []


def page_of(*blocks):
    return "".join(f"```{language}\n{body}\n```\n\n" for language, body in blocks)


@needs_bash
def test_examples_run_in_page_order_and_keep_their_variables(tmp_path):
    page = page_of(
        ("python", "word = 'two'; print('one', file=open('a', 'w'), flush=True)"),
        ("sh", "name=b; cat a; echo warned >&2; cat; sleep 600 &"),
        ("text", "one\nwarned"),
        ("console", "false"),
        ("sh", "echo three > $name"),
        ("python", "print(word, open('b').read())"),
        ("text", "two three"),
    )
    check_page(page + "This is not output:\n\n" + page_of(("text", "four")), tmp_path)


@needs_bash
@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([("sh", "echo 1"), ("text", "2")], "line 1 shows:\n2\nbut it printed:\n1"),
        ([("sh", "true"), ("sh", "false | cat; true")], "line 5 failed"),
        ([("python", "1 / 0")], "ZeroDivisionError"),
        ([("python", "import torchkn.absent")], "No module named"),
    ],
)
def test_a_wrong_example_fails(blocks, message, tmp_path):
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception), match=message) as caught:
        check_page(page_of(*blocks), tmp_path)
    assert caught.type is pytest.fail.Exception


@needs_bash
@pytest.mark.parametrize(
    "code", ["import absent", "from torchkn.runtime.extras import require; require('absent', 'x')"]
)
def test_a_missing_package_skips_a_page(code, tmp_path):
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception), match="absent") as caught:
        check_page(page_of(("python", code)), tmp_path)
    assert caught.type is pytest.skip.Exception


@needs_bash
def test_a_page_does_not_wait_for_a_server_that_is_not_installed(tmp_path):
    with pytest.raises(pytest.skip.Exception, match="needs absent-server"):
        check_page(page_of(("sh", "absent-server &\nwhile true; do sleep 1; done")), tmp_path)


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("a  -1.2345\n", "a\t-1.23461\n\n", True),
        ("-1.23", "-1.26", False),
        ("1.5e-05", "1.9e-05", False),
        ("12345 words", "12346 words", False),
        ("a b", "ab", False),
        ("a", "a\nb", False),
        ("a\n...", "a\nb", True),
        ("...\nx 2.00\n...", "x 1.00\nx 2.00\nx 3.00", True),
        ("took ... s, in /tm...", "took 3.1 s, in /tmp", True),
        ("... b ... a ...", "a b", False),
        ("ab ... bc", "abc", False),
    ],
)
def test_shown_output_is_compared_with_some_latitude(shown, printed, expected):
    assert agrees(shown, printed) is expected
