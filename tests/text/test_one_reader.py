"""Every command finds the same documents in the same file."""

import gzip
import html
import json
import math
import re

import pytest
from support import TEST, TRAIN, write

import torchkn

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
TEXTS = ["w0 w1\r\n\r\nw2 é", None, "\ufeffw3\0w1 w0", "w4 w4 w5\n"]
DOCUMENTS = [["w0 w1", "w2 é"], [], ["w3 w1 w0"], ["w4 w4 w5"]]  # their sentences
BODY = ["--text-field", "meta.body"]


def rows(nested=False):
    return [{"meta": text and {"body": text}} if nested else {"text": text} for text in TEXTS]


def json_lines(records, end="\n"):
    return "".join(json.dumps(each) + end for each in records)


def parquet_bytes(records):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    parquet.write_table(arrow.Table.from_pylist(records), sink := arrow.BufferOutputStream())
    return sink.getvalue().to_pybytes()


def plain(*lines):
    return lambda: "\n".join(lines).encode(), [[line] for line in lines]


RECORDS = json_lines(rows())
FILES = {
    "a.jsonl": ([], RECORDS.encode, DOCUMENTS),
    "a.json": ([], ("\n\n" + json_lines(rows(), " \r\n\r\n")).encode, DOCUMENTS),
    "a.NDJSON.gz": ([], lambda: gzip.compress(RECORDS.encode("utf-8-sig")), DOCUMENTS),
    "nan.jsonl": ([], RECORDS.replace("null", "NaN").encode, DOCUMENTS),
    "unnamed": ([], RECORDS.replace('{"', '{ "').encode, DOCUMENTS),
    "utf16.log": ([], lambda: RECORDS.encode("utf-16"), DOCUMENTS),
    "flagged.txt": (["--text-field", "text"], RECORDS.encode, DOCUMENTS),
    "nested.tsv": (BODY, json_lines(rows(True)).encode, DOCUMENTS),
    "a.parquet": (BODY, lambda: parquet_bytes(rows(True)), DOCUMENTS),
    "parquet.txt": ([], lambda: parquet_bytes(rows()), DOCUMENTS),
    "gene": ([], *plain("PAR1 is a receptor", "w0 w1")),
    "braces": ([], *plain('{"quoted" w0} w1', "w2")),
    "plain.txt": (BODY, *plain("w0 w1", '{"text": "w2"}', "w3")),
    "syntax.txt": ([], *plain('{"text": "w2"}', '{"text": "w3"}')),
}


def commands(model_path, path, tmp_path):
    return {
        "train": ["train", path, "-o", 2, "--out", tmp_path / "m.arpa"],
        "count": ["count", path, "-o", 2],
        "score": ["score", "-m", model_path, path],
        "perplexity": ["perplexity", "-m", model_path, path, "--json"],
        "filter": ["filter", "-m", model_path, path, "--out", tmp_path / "out"],
    }


@pytest.mark.parametrize("name", FILES)
def test_the_commands_agree_on_a_file(name, cli, model, model_path, tmp_path):
    flags, content, documents = FILES[name]
    (path := tmp_path / name).write_bytes(content())
    sentences = [line for document in documents for line in document]
    done = {key: cli(*each, *flags) for key, each in commands(model_path, path, tmp_path).items()}
    assert all(("looks like JSON" in each.err) == (name == "syntax.txt") for each in done.values())

    torchkn.train(sentences, 2, out=tmp_path / "expected.arpa")
    assert (tmp_path / "m.arpa").read_text("utf-8") == (tmp_path / "expected.arpa").read_text(
        "utf-8"
    )
    assert done["count"].out == cli("count", write(tmp_path / "e.txt", sentences), "-o", 2).out
    found = json.loads(done["perplexity"].out)["perplexity"]
    assert found == pytest.approx(model.perplexity(sentences).perplexity, rel=1e-5)
    scores = [float(row.split("\t")[0]) for row in done["score"].out.splitlines()]
    totals = [float(model.score(each or [""]).sum()) / math.log(10) for each in documents]
    assert scores == pytest.approx(totals, abs=1e-3)

    data = (tmp_path / "out" / name).read_bytes()
    if "parquet" in name:
        table = pytest.importorskip("pyarrow.parquet").read_table(tmp_path / "out" / name)
        found = table["perplexity"].to_pylist()
    elif documents is DOCUMENTS:
        lines = (gzip.decompress(data) if name.endswith(".gz") else data).splitlines()
        found = [json.loads(line)["perplexity"] for line in lines]
    else:
        found = [float(line.split(b"\t")[0]) for line in data.splitlines()]
    expected = [model.perplexity(each).perplexity for each in documents if each]
    assert [each is None for each in found] == [not each for each in documents]
    assert list(filter(None, found)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.txt", RECORDS + '{"text": 5}', "a.txt:5: the field 'text' is not a string"),
        ("a.txt", RECORDS + '{"text": ["w0"]}', "a.txt:5: the field 'text' is not a string"),
        ("a.txt", RECORDS + '{"body": "w0"}', "a.txt:5: there is no field 'text' among 'body'"),
        ("a.txt", 'xt": "cut"}\n' + RECORDS, "a.txt:1: not a JSON object"),
        ("a.json", json.dumps(rows(), indent=4), "a.json:1: not a JSON object"),
        ("a.parquet", "version 1\nsize 12\n", "cut short or damaged"),
    ],
)
def test_the_commands_refuse_alike(name, content, cause, cli, model_path, tmp_path):
    if name.endswith(".parquet"):
        pytest.importorskip("pyarrow")
    (path := tmp_path / name).write_text(content)
    for command in commands(model_path, path, tmp_path).values():
        cli(*command, "--text-field", "text", fails=cause)


def test_scores_of_a_file_as_plain_text_are_not_reused_for_its_records(cli, model_path, tmp_path):
    (path := tmp_path / "a.txt").write_text(json_lines([{"text": TEST[0]}]))
    command = commands(model_path, path, tmp_path)["filter"]
    cli(*command)
    cli(*command, "--text-field", "text")
    found = json.loads((tmp_path / "out/a.txt").read_text())["perplexity"]
    assert found == pytest.approx(torchkn.document_perplexities(model_path, TEST[:1])[0], rel=1e-5)
    assert "already done" in cli(*command, "--text-field", "text").out


@pytest.fixture
def pool(tmp_path):
    (path := tmp_path / "pool.jsonl").write_text(json_lines({"raw": each} for each in TEST))
    return path, "--text-field", "raw"


@pytest.mark.parametrize("form", ["text", "raw", "both", "parquet", "plain"])
def test_a_sample_need_not_have_the_field_of_the_pool(form, pool, cli, tmp_path):
    name = form if form in ("raw", "text") else "raw" if form == "both" else "text"
    records = [{"text": "decoy"} | {name: line} for line in TRAIN]
    data = parquet_bytes(records) if form == "parquet" else json_lines(records).encode()
    (sample := tmp_path / "sample").write_bytes(plain(*TRAIN)[0]() if form == "plain" else data)
    lines = cli("filter", *pool, "--like", sample, "--out", "-").out.splitlines()
    found = [json.loads(line)["perplexity"] for line in lines]
    assert found == pytest.approx(torchkn.document_likeness(TRAIN, TEST).tolist(), rel=1e-5)


def test_the_page_explains_any_document_in_full(pool, cli, tmp_path):
    long = "w0 w1 " * 1000 + "zebra"
    other = write(tmp_path / "other.jsonl", ["", json.dumps({"raw": long})])
    command = ["filter", other, *pool, "--like", write(tmp_path / "s.txt", TRAIN)]
    command += ["--keep-documents", 1, "--out", tmp_path / "out", "--html", tmp_path / "p.html"]
    cli(*command, "--explain", "pool.jsonl:7", "--explain", f"{other}:2")
    named = (tmp_path / "p.html").read_text("utf-8").split("<h2>")[1]
    titles, texts = zip(*re.findall(r"<h3>(.*?)</h3>(.*?)</p>", named), strict=True)
    assert [html.unescape(re.sub("<.*?>", "", each)) for each in texts] == [TEST[6], long]
    scores = torchkn.document_likeness(TRAIN, [long, *TEST])[[7, 0]]
    for title, name, score in zip(titles, ("pool.jsonl:7", "other.jsonl:2"), scores, strict=True):
        assert title.startswith(name) and title.endswith("dropped")
        assert float(title.split()[-2].strip(",")) == pytest.approx(score, rel=1e-3)
    for wrong in ("7", "none.jsonl:1", "pool.jsonl:0", "pool.jsonl"):
        cli(*command, "--explain", wrong, fails="name one shard and a line")
    for wrong in ("other.jsonl:1", "other.jsonl:3"):
        cli(*command, "--explain", wrong, fails=f"{wrong}: there is no document")
    cli(*command[:-2], "--explain", "pool.jsonl:1", fails="--explain goes with --html")


@pytest.mark.parametrize("dtype", [object, "string", "category", None])
def test_missing_values_are_empty_documents_and_tables_are_refused(dtype, model):
    pandas = pytest.importorskip("pandas")
    column = pandas.Series([TEST[0], math.nan, None, pandas.NA, "nan"], dtype=dtype)
    frame = pandas.DataFrame({"text": column})
    for call, first in ((torchkn.document_perplexities, model), (torchkn.document_likeness, TRAIN)):
        expected = call(first, [TEST[0], "", "", "", "nan"])
        assert call(first, column) == pytest.approx(expected, nan_ok=True)
        for table in (frame, frame.to_dict("list")):
            with pytest.raises(torchkn.TorchknError, match="give its column"):
                call(first, table)
        with pytest.raises(torchkn.TorchknError, match="document 2 must be a string, not float"):
            call(first, ["w0", 1.5])
