"""The recipes give the numbers of a plain script of SentencePiece and KenLM."""

import io
import json
import lzma
import random

import pytest
from support import ROOT, write

import torchkn
from benchmarks.plain_filter import normalise, perplexity

sentencepiece = pytest.importorskip("sentencepiece")
LINES = (ROOT / "examples/corpus.txt").read_text().splitlines()
ODD = ["Émile PAID 1,250.75—“now”…", "ΟΔΟΣ ١٢ 日本語\r", "\t a\u0301 <s> </s>", "", "\x00"]


def make_documents(seed, count):
    rng = random.Random(seed)
    parts = LINES[:200] + ODD * 5
    return ["\n".join(rng.choices(parts, k=rng.randint(1, 6))) + "a" for _ in range(count)]


def shard(path, documents):
    return write(path, [json.dumps({"text": each}) for each in documents])


def column(output):
    return [json.loads(line)["perplexity"] for line in output.split("\n")[:-1]]


def assert_same_decimals(found, expected):
    """A number that is halfway between two decimals may fall either way."""
    assert all(each == round(each, 1) for each in found)
    assert all(abs(a - b) < 0.05 + 3e-6 * b for a, b in zip(found, expected, strict=True))


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """A SentencePiece file, and an ARPA file over its pieces."""
    folder, proto = tmp_path_factory.mktemp("pair"), io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(LINES), model_writer=proto, vocab_size=120, minloglevel=2
    )
    (folder / "sp.model").write_bytes(proto.getvalue())
    pieces = sentencepiece.SentencePieceProcessor(model_proto=proto.getvalue())
    texts = [normalise(each) for each in make_documents(0, 300)]
    torchkn.train(map(" ".join, pieces.encode(texts, out_type=str)), 3, out=folder / "lm.arpa")
    return folder / "lm.arpa", folder / "sp.model"


@pytest.mark.parametrize("recipe", ["ccnet", "datatrove"])
def test_against_kenlm(recipe, pair, cli, tmp_path):
    lm = pytest.importorskip("kenlm").Model(str(pair[0]))
    pieces = sentencepiece.SentencePieceProcessor(str(pair[1]))
    documents = [*make_documents(1, 100), " ".join(make_documents(2, 2000))]
    expected = [perplexity(lm, pieces, normalise(each, recipe)) for each in documents]
    flags = ["-m", pair[0], "--tokenizer", pair[1], "--recipe", recipe, "--out", "-"]
    *found, blank = column(cli("filter", shard(tmp_path / "a", [*documents, "\n"]), *flags).out)
    assert_same_decimals(found, expected)
    assert blank == (None if recipe == "ccnet" else round(perplexity(lm, pieces, ""), 1))
    options = {"tokenizer": pair[1], "recipe": recipe}
    assert torchkn.document_perplexities(pair[0], documents, **options).tolist() == found
    loaded = torchkn.load(pair[0], tokenizer=pair[1])
    assert torchkn.document_perplexities(loaded, documents, recipe=recipe).tolist() == found


def test_a_trained_or_converted_model_gives_the_same(pair, cli, tmp_path):
    source, recipe = shard(tmp_path / "a.jsonl", make_documents(1, 50)), ["--recipe", "ccnet"]
    tokenizer, corpus = (
        ["--tokenizer", pair[1]],
        shard(tmp_path / "b.jsonl", make_documents(0, 300)),
    )
    cli("train", corpus, "-o", 3, *tokenizer, *recipe, "--out", tmp_path / "trained")
    cli("convert", pair[0], tmp_path / "converted", *tokenizer)
    first, *others = (
        column(cli("filter", source, "--out", "-", "-m", *flags).out)
        for flags in (
            [pair[0], *tokenizer, *recipe],
            [tmp_path / "trained"],
            [tmp_path / "converted", *recipe],
        )
    )
    assert others == [pytest.approx(first, abs=0.11)] * 2


def test_a_new_recipe_or_tokenizer_is_scored_again(pair, cli, tmp_path):
    command = ["filter", "-m", pair[0], shard(tmp_path / "a", make_documents(1, 9))]
    seen = set()
    for flags in ([], ["--tokenizer", pair[1]], ["--tokenizer", pair[1], "--recipe", "ccnet"]):
        cli(*command, *flags, "--out", tmp_path / "o")
        seen.add((tmp_path / "o/a").read_text())
    assert len(seen) == 3


def test_parquet_holds_the_rounded_number_itself(pair, cli, tmp_path):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    parquet.write_table(arrow.table({"text": (texts := make_documents(1, 9))}), tmp_path / "a")
    flags = ["-m", pair[0], "--tokenizer", pair[1], "--recipe", "ccnet"]
    cli("filter", tmp_path / "a", *flags, "--out", tmp_path / "o")
    expected = torchkn.document_perplexities(pair[0], texts, tokenizer=pair[1], recipe="ccnet")
    assert parquet.read_table(tmp_path / "o/a")["perplexity"].to_pylist() == expected.tolist()


def test_ccnets_own_numbers_in_five_languages(shared, cli, tmp_path):
    folder, name = shared / "data/documents", "mixed.jsonl.xz"
    flags = ["-m", folder / "en.arpa.bin", "--tokenizer", folder / "en.sp.model"]
    cli("filter", folder / name, *flags, "--recipe", "ccnet", "--out", tmp_path)
    rows = (shared / "reference/ccnet-mixed.tsv").read_text().splitlines()[1:]
    found = column(lzma.decompress((tmp_path / name).read_bytes()).decode())
    assert_same_decimals(found, [float(row.split()[1]) for row in rows])
