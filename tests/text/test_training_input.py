"""Training from records, by a recipe or by characters, and from text that is not what it seems."""

import gzip
import io
import json
import shutil
import subprocess
import warnings

import pytest
from support import ROOT, TEST, TRAIN, VALID, assert_close, needs_views, write

import torchkn
from torchkn.text import documents

DOCUMENTS = ["\r\n".join(TRAIN[at : at + 3]) for at in range(0, len(TRAIN), 3)]


def json_lines(texts, field="body"):
    return [json.dumps({"id": number, field: text}) for number, text in enumerate(texts)]


def warnings_of(corpus, **options):
    with warnings.catch_warnings(record=True, action="always") as said:
        torchkn.train(corpus, 1, smoothing="witten-bell", **options)
    return [str(each.message) for each in said if each.category is torchkn.TorchknWarning]


def test_json_lines_give_the_model_of_their_text(cli, model_path, tmp_path, monkeypatch):
    monkeypatch.setattr(documents, "BLOCK_BYTES", 500)
    lines, out = json_lines([None, *DOCUMENTS, ""]), tmp_path / "m"
    (tmp_path / "a.jsonl.gz").write_bytes(gzip.compress("\r\n\r\n".join(lines[:40]).encode()))
    files = [tmp_path / "a.jsonl.gz", write(tmp_path / "b", lines[40:70]), "-"]
    piped = "\n".join(lines[70:]).encode()
    said = cli("train", *files, "-o", 4, "--text-field", "body", "--out", out, stdin=piped).err
    assert out.read_bytes() == model_path.read_bytes() and "--text-field" not in said


@pytest.mark.parametrize("kind", ["string", "large_string", "string_view", "binary", "dictionary"])
def test_parquet_gives_the_model_of_its_text(model, tmp_path, kind):
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    if kind == "string_view":
        needs_views()
    column = arrow.array([*DOCUMENTS, None], "string" if kind == "dictionary" else kind)
    column = column.dictionary_encode() if kind == "dictionary" else column
    table = arrow.table({"id": range(len(column)), "body": column})
    parquet.write_table(table, path := tmp_path / "shard", row_group_size=30)
    assert torchkn.train(path, 4, text_field="body").score(TEST).equal(model.score(TEST))
    for field, cause in (("text", "no field 'text' among 'id', 'body'"), ("id", ":1: .* string")):
        with pytest.raises(torchkn.TorchknError, match=cause):
            torchkn.train(path, text_field=field)
    with pytest.raises(torchkn.TorchknError, match="a Parquet file, where text belongs"):
        model.perplexity(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(torchkn.TorchknError, match="cut short or damaged"):
        torchkn.train(path, text_field="body")


def test_dictionaries_and_held_out_records(tmp_path):
    expected = torchkn.train(TRAIN, 3, valid=VALID).score(TEST)
    for valid in (write(tmp_path / "v.txt", VALID), write(tmp_path / "v", json_lines(VALID))):
        records = ({"body": text} for text in DOCUMENTS)
        lm = torchkn.train(records, 3, text_field="body", valid=valid)
        assert lm.score(TEST).equal(expected)


def test_the_usual_field_is_read_with_one_warning(tmp_path):
    paths = [write(tmp_path / f"{k}.jsonl", json_lines(["a b"], "text")) for k in range(3)]
    (said,) = warnings_of(paths)
    assert "reading the field 'text'" in said and "--text-field" in said
    with warnings.catch_warnings(action="ignore"):
        assert list(torchkn.train(paths, 1).vocab)[3:] == ["a", "b"]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (['{"body": "a"}', '{"body": "b'], "c.jsonl:2: not a JSON object"),
        (['{"body": "a"}', "", '{"text": "b"}'], "c.jsonl:3: there is no field 'body'"),
        (['{"body": ["a"]}'], "c.jsonl:1: the field 'body' is not a string"),
        (['[{"body": "a"}]'], "c.jsonl:1: .*one object on each line"),
        (['{"body": " "}'], "there are no words"),
    ],
)
def test_bad_records_name_their_line(tmp_path, lines, cause):
    with pytest.raises(torchkn.TorchknError, match=cause):
        torchkn.train(write(tmp_path / "c.jsonl", lines), text_field="body")


def test_compare_reads_records_but_tests_on_text(cli, tmp_path):
    records, test = write(tmp_path / "c.jsonl", json_lines(DOCUMENTS)), write(tmp_path / "t", TEST)
    flags = ["--smoothing", "kn", "--text-field", "body", "--test"]
    plain = cli("compare", write(tmp_path / "c", TRAIN), *flags, test).out
    assert cli("compare", records, *flags, test).out == plain
    cli("compare", records, *flags, records, fails="--test takes plain text")


@pytest.mark.parametrize(
    ("lines", "advice"),
    [
        (json_lines(["call my aunt"]), "--text-field"),
        (["[", '  {"text": "a"}', "]"], "--text-field"),
        (["16.53\tcall my aunt", "1.2e+07\t3 zq xv", "40\tset a timer"], "filter's output"),
        (["<s>\t2", "<s> call\t1", "call my aunt\t1"], "n-gram counts"),
        (["     12 call my", "      3 my aunt"], "n-gram counts"),
        ([f"call {word} 3" for word in "abcdef"], "n-gram counts"),
        (["我今天想给阿姨打电话。", "请设置 10 分钟的计时器"], "--characters"),
        (["你好吗", "我很好"], "--characters"),
        (["今日はいい天気ですね"], "--characters"),
        (["วันนี้อากาศดีมากเลย ฉันอยากไปเที่ยวทะเล"], "--characters"),
        (["我 今天 想 给 阿姨 打电话 。", "计时器"], None),
        (["วันนี้ อากาศ ดี มาก", "โทรศัพท์"], None),
        (["안녕하세요 반갑습니다"], None),
        (["set a timer for 5", "{ laughs } yes", "the word 北京大学图书馆 is long enough"], None),
        (["12 7 3", "4\t5\t6", "8 9", "1 2", "3 4", "5 6"], None),
        (["1\t2\t3"], None),
    ],
)
def test_text_that_is_not_what_it_seems_gets_a_warning(tmp_path, lines, advice):
    for corpus in (lines, write(tmp_path / "corpus.txt", lines)):
        said = warnings_of(corpus)
        assert [advice in each for each in said] == [True] * (advice is not None)


def test_characters_are_split_and_the_model_remembers(cli, tmp_path):
    corpus, out = write(tmp_path / "c", ["我爱你", "你用GPU吗"]), tmp_path / "m"
    assert "--characters" not in cli("train", corpus, "-o", 2, "--characters", "--out", out).err
    spaced = torchkn.train(["我 爱 你", "你 用 GPU 吗"], 2)
    assert torchkn.load(out).score(["你爱我吗"]).equal(spaced.score(["你 爱 我 吗"]))
    assert "text settings" in cli("convert", out, tmp_path / "m.arpa").err


@pytest.mark.skipif(not shutil.which("lmplz"), reason="KenLM is not installed")
def test_the_ccnet_recipe_gives_the_model_of_spm_encode_and_lmplz(cli, tmp_path):
    sentencepiece = pytest.importorskip("sentencepiece")
    lines = (ROOT / "examples/corpus.txt").read_text("utf-8").lower().splitlines()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(lines),
        model_writer=(proto := io.BytesIO()),
        vocab_size=150,
        num_threads=1,
        minloglevel=2,
    )
    (pieces := tmp_path / "sp.model").write_bytes(proto.getvalue())
    plain = [line for line in lines if line.replace(" ", "").isascii() and line[-1].isalpha()]
    plain = [line for line in plain if not any(map(str.isdigit, line))]
    raw = [" Set a Tímer\nfor 25 ж\n", "Call жж “ж”", *plain]
    prepared = ["set a timerfor 00 ж", 'call жж "ж"', *plain]
    split = sentencepiece.SentencePieceProcessor(model_file=str(pieces)).encode(
        prepared, out_type=str
    )
    subprocess.run(
        ["lmplz", "-o", "5", "-S", "40M", "--discount_fallback", "--arpa", tmp_path / "peer.arpa"],
        input="".join(" ".join(each) + "\n" for each in split).encode(),
        capture_output=True,
        check=True,
    )
    corpus, out = write(tmp_path / "c.jsonl", json_lines(raw)), tmp_path / "m"
    recipe = ["--text-field", "body", "--recipe", "ccnet", "--tokenizer", pieces]
    cli("train", corpus, *recipe, "--out", out)
    lm, peer = torchkn.load(out), torchkn.load(tmp_path / "peer.arpa")
    words = [word for (word,), _, _ in lm.ngrams(1)]
    assert words == list(peer.vocab) and "жж" in words
    assert [len(list(lm.ngrams(n))) for n in (2, 5)] == [len(list(peer.ngrams(n))) for n in (2, 5)]
    asked = [" Set a Tímerfor 25 ж", *raw[1:20]]
    assert_close(lm.score(asked), peer.score([" ".join(each) for each in split[:20]]), 0.02)
    cli("train", corpus, *recipe, "--lowercase", "--out", out, fails="drop --lowercase")
