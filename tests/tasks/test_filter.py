import gzip
import json
import subprocess
import sys
from contextlib import contextmanager
from itertools import pairwise
from types import SimpleNamespace

import pytest
from support import ROOT, TEST, write

import torchkn
from torchkn.tasks.filter import executor
from torchkn.tasks.filter.job import Job

DOCUMENTS = [f"{a}\n\n{b}" for a, b in pairwise(TEST[:21])]


@pytest.fixture
def run(cli, model_path, tmp_path):
    def command(*flags, **options):
        done = cli(
            "filter",
            "-m",
            model_path,
            tmp_path / "in",
            "--out",
            tmp_path / "out",
            "--json",
            *flags,
            **options,
        )
        return done if options else json.loads(done.out) | {"err": done.err}

    (tmp_path / "in").mkdir()
    return command


@pytest.fixture
def expected(model):
    return [model.perplexity(document.split("\n")).perplexity for document in DOCUMENTS]


def records(path):
    return [json.loads(line) for line in (gzip.open if path.suffix == ".gz" else open)(path, "rb")]


def test_fields_order_percentiles_and_resuming(run, expected, tmp_path):
    lines = [
        f'{{"n": {k}, "big": 1.10e400, "text": {json.dumps(text)}}}'
        for k, text in enumerate(DOCUMENTS)
    ]
    write(tmp_path / "in/a.jsonl", [*lines[:8], "", '{"text": ""}'])
    (tmp_path / "in/b.jsonl.gz").write_bytes(gzip.compress("\r\n".join(lines[8:]).encode()))

    def kept():
        return records(tmp_path / "out/a.jsonl") + records(tmp_path / "out/b.jsonl.gz")

    assert run()["kept"] == 21 and kept()[8] == {"text": "", "perplexity": None}
    assert [r["perplexity"] for r in kept() if r["text"]] == pytest.approx(expected, rel=1e-5)
    assert (tmp_path / "out/a.jsonl").read_text().startswith(lines[0][:-1])
    ranked = sorted(range(20), key=expected.__getitem__)
    assert run("--percentile", 10, 45)["resumed"] == 0 and [r["n"] for r in kept()] == sorted(
        ranked[2:9]
    )
    limit = ["--max-perplexity", expected[ranked[4]] * 1.0001]
    assert run(*limit)["kept"] == 5 and [r["n"] for r in kept()] == sorted(ranked[:5])
    stamp = (tmp_path / "out/a.jsonl").stat().st_mtime_ns
    (tmp_path / "out/b.jsonl.gz").unlink()
    assert (
        run(*limit)["resumed"] == 1
        and len(kept()) == 5
        and (tmp_path / "out/a.jsonl").stat().st_mtime_ns == stamp
    )
    write(tmp_path / "in/a.jsonl", [lines[ranked[0]]])
    assert run(*limit)["resumed"] == 1 and kept()[0]["n"] == ranked[0]


def test_bad_records_are_named(run, tmp_path):
    (tmp_path / "in/a.jsonl").write_bytes(
        b'{"text": "w0"}\n{"text": 5}\n{broken\n{"body": ""}\n{"text": "\xe9"}\n[1]\n{"text": "w1"}'
    )
    run(fails="a.jsonl:2: the field 'text' is not a string")
    assert not (tmp_path / "out/a.jsonl").exists()
    found = run("--skip-bad")
    assert (found["kept"], found["bad"]) == (2, 5) and all(
        f"a.jsonl:{line}: " in found["err"] for line in range(2, 7)
    )


def test_plain_text(run, model, tmp_path):
    write(tmp_path / "in/a.txt", TEST)
    run()
    scores, lines = zip(
        *(row.split("\t", 1) for row in (tmp_path / "out/a.txt").read_text().splitlines()),
        strict=True,
    )
    assert list(lines) == TEST and float(scores[3]) == pytest.approx(
        model.perplexity([TEST[3]]).perplexity, rel=1e-5
    )


def test_parquet(run, expected, tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    table = arrow.table({"body": [*DOCUMENTS, None], "tags": [[k, None] for k in range(21)]})
    parquet.write_table(table, tmp_path / "in/a.parquet", row_group_size=7)
    run(fails="no field 'text' among 'body', 'tags'")
    found = run("--text-field", "body")  # a null is a document without words
    assert (found["kept"], found["bad"]) == (21, 0)
    assert parquet.read_table(tmp_path / "out/a.parquet")["perplexity"][20].as_py() is None
    run(
        "--text-field",
        "body",
        "--skip-bad",
        "--min-perplexity",
        limit := sorted(expected)[10] * 0.9999,
    )
    found, rows = (
        parquet.read_table(tmp_path / "out/a.parquet"),
        [k for k in range(20) if expected[k] >= limit],
    )
    assert found.drop_columns("perplexity").equals(table.take(rows))
    assert found["perplexity"].to_pylist() == pytest.approx([expected[k] for k in rows], rel=1e-5)
    (tmp_path / "in/a.parquet").write_bytes(b"PAR1 cut")
    run(fails="cut short or damaged")


def test_inputs_are_never_replaced(cli, model_path, tmp_path):
    cli(
        "filter",
        "-m",
        model_path,
        write(tmp_path / "a.txt", TEST),
        "--out",
        tmp_path,
        fails="also an input",
    )


def test_each_worker_asks_for_the_gpu_of_its_place(monkeypatch):
    worker = SimpleNamespace(get_worker=lambda: SimpleNamespace(name="c"))
    monkeypatch.setattr(executor, "require", lambda *_: worker)
    monkeypatch.setattr(executor, "choose_device", lambda asked, place: (asked, place))
    hosts = {"a": "one", "b": "two", "c": "one"}
    listed = {"workers": {name: {"name": name, "host": host} for name, host in hosts.items()}}
    client = SimpleNamespace(scheduler_info=lambda **_: listed)
    places = executor._Runner([], "auto", client)._places()
    assert places == {"a": 0, "b": 0, "c": 1}
    assert executor._on_worker(None, lambda _, device, advance: device, "auto", places) == (
        "auto",
        1,
    )


def test_nothing_else_is_replaced_or_taken_for_a_shard(run, cli, model_path, tmp_path):
    write(tmp_path / "in/a.jsonl", ['{"text": "w0", "perplexity": 3}'])
    write(tmp_path / "in/README.md", TEST)
    run(fails="already a field 'perplexity'")
    found = run("--score-field", "ppl")
    assert found["shards"] == 1 and "README.md are skipped" in found["err"]
    assert records(tmp_path / "out/a.jsonl")[0]["perplexity"] == 3
    other = write(tmp_path / "a.jsonl", ['{"text": "w1"}'])
    cli("filter", "-m", model_path, other, "--out", tmp_path / "out", fails="was not filtered from")


def shard(path, texts=DOCUMENTS, **more):
    path.parent.mkdir(exist_ok=True)
    return write(path, [json.dumps({"text": text, **more}) for text in texts])


def test_a_field_is_never_added_twice_even_from_stored_scores(run, tmp_path):
    write(tmp_path / "in/a.jsonl", ['{"text": "w0 \\"bucket\\""}', '{"text": "w1", "bucket": 1}'])
    run()
    run("--cutoffs", 1, 2, fails="a.jsonl:2: there is already a field 'bucket'")
    run("--score-field", "bucket", fails="give --score-field another name")
    found = run("--cutoffs", 1, 2, "--skip-bad")
    assert (found["kept"], found["bad"]) == (1, 1) and "a.jsonl:2" in found["err"]
    assert run("--cutoffs", 1, 2, "--bucket-field", "part")["tail"] == 2
    run("--cutoffs", 1, 2, "--bucket-field", "text", fails="must all differ")


def test_buckets(run, expected, tmp_path):
    shard(tmp_path / "in/a.jsonl", [*DOCUMENTS[:9], ""])
    shard(tmp_path / "in/b.jsonl", DOCUMENTS[9:])

    def labels():
        found = records(tmp_path / "out/a.jsonl") + records(tmp_path / "out/b.jsonl")
        assert found.pop(9) == {"text": "", "perplexity": None, "bucket": None}
        return [found[k]["bucket"] for k in sorted(range(20), key=expected.__getitem__)]

    found = run("--buckets", 30, 60)
    assert labels() == ["head"] * 6 + ["middle"] * 6 + ["tail"] * 8
    assert found["cutoffs"] == pytest.approx(sorted(expected)[6:13:6], rel=1e-5)
    assert [found[name] for name in ("head", "middle", "tail")] == [6, 6, 8]
    run("--cutoffs", 0, found["cutoffs"][0])  # a document at a cut-off is in the later bucket
    assert labels() == ["middle"] * 6 + ["tail"] * 14
    run("--buckets", 60, 30, fails="the lower first")
    run("--buckets", 30, 60, "--cutoffs", 1, 2, fails="either")


def test_the_text_alone_can_be_trained_on(run, expected, tmp_path):
    (tmp_path / "in/a.jsonl.gz").write_bytes(gzip.compress(shard(tmp_path / "x").read_bytes()))
    run("--text-only", "--percentile", 0, 50)
    kept = [each for each, x in zip(DOCUMENTS, expected, strict=True) if x < sorted(expected)[10]]
    assert gzip.decompress((tmp_path / "out/a.txt.gz").read_bytes()).decode() == "\n".join(
        [*kept, ""]
    )
    write(tmp_path / "in/a.txt.gz", TEST)
    run("--text-only", fails="would be written here")


def test_standard_output(cli, model_path, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = ["filter", "-m", model_path, shard(tmp_path / "a.jsonl", DOCUMENTS[:7])]
    command += [shard(tmp_path / "b.jsonl", DOCUMENTS[7:])]
    for out in ("-", "/dev/stdout"):
        done = cli(*command, "--out", out)
        found = [json.loads(line)["perplexity"] for line in done.out.splitlines()]
        assert found == pytest.approx(expected, rel=1e-5)
        assert done.err == "kept 20 of 20 documents\n"
    assert cli(*command, "--out", "-", "--percentile", 0, 25).out.count("\n") == 5
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.jsonl", "b.jsonl"]
    cli(*command, write(tmp_path / "c.txt", TEST), "--out", "-", fails="different formats")
    cli(*command, "--out", "-", "--json", fails="both write to standard output")
    cli(*command, "-", "--out", "-", fails="not a pipe")


@pytest.mark.parametrize(
    ("flags", "ending"),
    [
        ([], "20 documents"),
        (["--max-perplexity", 9e9], "with perplexity of at most 9e+09"),
        (["--min-perplexity", 1], "with perplexity of at least 1"),
        (["--min-perplexity", 1, "--max-perplexity", 2], "with perplexity from 1 to 2"),
    ],
)
def test_the_summary_names_only_the_limits_in_use(flags, ending, cli, model_path, tmp_path):
    done = cli("filter", "-m", model_path, shard(tmp_path / "a"), "--out", tmp_path / "o", *flags)
    assert done.out.endswith(f"{ending}\n")


HOLD = """
import sys, pathlib
from torchkn.tasks.filter.claims import claiming
with claiming(pathlib.Path(sys.argv[1]), {sys.argv[1] + "/a.jsonl": sys.argv[2]}):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("same", [False, True])
def test_a_second_run_on_the_same_name_is_refused(same, run, cli, model_path, tmp_path):
    own = shard(tmp_path / "in/a.jsonl")
    command = [sys.executable, "-c", HOLD, tmp_path / "out", own if same else "/else/a.jsonl"]
    with subprocess.Popen(command, stdin=-1, stdout=-1, cwd=ROOT) as first:
        assert first.stdout.readline()
        run(fails="a.jsonl: another run is writing this")
        cli("filter", "-m", model_path, shard(tmp_path / "b.jsonl"), "--out", tmp_path / "out")
        first.kill()
    assert run()["kept"] == 20  # a run that died holds nothing


def test_a_run_that_loses_its_claim_writes_nothing(run, tmp_path, monkeypatch):
    shard(tmp_path / "in/a.jsonl")
    copy_to = Job.copy_to

    def overtaken(*arguments):
        write(tmp_path / "out/.torchkn/a.jsonl.source", ['"/else/a.jsonl"'])
        return copy_to(*arguments)

    monkeypatch.setattr(Job, "copy_to", overtaken)
    run(fails="another run has begun to write this")
    assert not (tmp_path / "out/a.jsonl").exists()


def test_unknown_words_get_a_warning(run, cli, tmp_path):
    shard(tmp_path / "in/a.jsonl")
    assert run()["err"] == ""
    shard(tmp_path / "in/b.jsonl", ["zq xv w0"])
    for _ in range(2):  # also when the scores are stored
        assert "b.jsonl: 67% of the words are OOV; check" in run()["err"]
    torchkn.train(["▁call ▁my ▁a unt", "▁set ▁a ▁time r"], 2).save(pieces := tmp_path / "p.arpa")
    text = write(tmp_path / "a.txt", ["call unt r"])
    assert "--tokenizer" in cli("filter", "-m", pieces, text, "--out", "-").err
    assert "--tokenizer" in cli("perplexity", "-m", pieces, text).err
    assert cli("perplexity", "-m", pieces, write(text, ["▁call ▁my"])).err == ""


@pytest.mark.parametrize("flags", [[], ["--percentile", 0, 50]])
def test_each_bar_counts_every_stored_byte(flags, run, tmp_path, monkeypatch):
    bars = []

    @contextmanager
    def progress(what, total):
        bars.append((total, steps := []))
        yield steps.append

    monkeypatch.setattr(executor, "progress", progress)
    size = sum(shard(tmp_path / "in" / name).stat().st_size for name in ("a.jsonl", "b.jsonl"))
    run(*flags)
    assert len(bars[0][1]) > 2  # not only when a shard ends
    run(*flags)
    assert [(total, sum(steps)) for total, steps in bars] == [(size, size)] * (4 if flags else 2)


def test_document_perplexities(model, model_path, expected, tmp_path):
    for given in (model, model_path):
        *found, blank, null = torchkn.document_perplexities(given, iter([*DOCUMENTS, " \n", None]))
        assert found == pytest.approx(expected, rel=1e-5) and blank != blank and null != null
    assert torchkn.document_perplexities(model, []).shape == (0,)
    many = torchkn.document_perplexities(model, DOCUMENTS * 2000)  # several blocks
    assert many == pytest.approx(expected * 2000, rel=1e-5)
    for given, options, message in [
        ("w0", {}, "put a single one in a list"),
        (["w0", 3], {}, "document 2 must be a string"),
        (["w0"], {"recipe": "c4"}, "ccnet or datatrove"),
        (["w0"], {"tokenizer": "x"}, "already open"),
    ]:
        with pytest.raises(torchkn.TorchknError, match=message):
            torchkn.document_perplexities(model, given, **options)
    for order in (1, 2):  # a file that changes is opened again
        (lm := torchkn.train(TEST, order)).save(path := tmp_path / "m.safetensors")
        found = torchkn.document_perplexities(path, TEST[:1])
        assert found == pytest.approx([lm.perplexity(TEST[:1]).perplexity], rel=1e-5)


@pytest.fixture
def shards(run, tmp_path):
    for k in range(4):
        write(tmp_path / f"in/{k}.jsonl", [json.dumps({"text": d}) for d in DOCUMENTS[k::4]])


@pytest.mark.parametrize("flags", [(), ("--percentile", 0, 50)], ids=["all", "percentile"])
@pytest.mark.parametrize("suffix", ["scores", "notes", "done", "source", "*"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda data: bytes(len(data)),
        lambda data: data[: len(data) // 8 * 4],
        lambda data: b"\xff" * len(data),
        lambda data: data.replace(b'"kept": ', b'"kept": 1'),
        lambda data: b"{}",
    ],
    ids=["zeros", "cut", "not text", "a digit", "empty object"],
)
def test_damaged_state_is_made_again(damage, suffix, flags, run, shards, tmp_path):
    def outcome(*more):
        found = run(*flags, *more)
        return found["kept"], [records(tmp_path / f"out/{k}.jsonl") for k in range(4)]

    limit = ("--max-perplexity", 1e9)
    expected = outcome(*limit)
    for more in (limit, ("--max-perplexity", 1e8)):
        for path in (tmp_path / "out/.torchkn").glob(f"*.{suffix}"):
            path.write_bytes(damage(path.read_bytes()))
        assert outcome(*more) == expected


@pytest.mark.parametrize("flags", [(), ("--percentile", 0, 50)], ids=["all", "percentile"])
def test_the_shards_of_a_stopped_run_count_as_resumed(flags, run, shards, tmp_path):
    good = (last := tmp_path / "in/3.jsonl").read_text()
    last.write_text("{broken\n")
    run(*flags, fails="3.jsonl:1")
    last.write_text(good)
    assert [run(*flags)["resumed"] for _ in range(2)] == [3, 4]


def test_datasets_fingerprints_a_function_by_its_model(model_path, tmp_path):
    hasher = pytest.importorskip("datasets.fingerprint").Hasher

    def fingerprint():
        lm = torchkn.load(path)
        return hasher.hash(lambda rows: torchkn.document_perplexities(lm, rows["text"]))

    (path := tmp_path / "m.safetensors").write_bytes(model_path.read_bytes())
    first = fingerprint()
    assert torchkn.kenlm.Model(path).score("w0") < 0 and fingerprint() == first
    torchkn.train(TEST, 2).save(path)
    assert fingerprint() != first
