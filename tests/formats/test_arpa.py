import gzip
import math
import re
import shutil
import subprocess

import pytest
from support import TEST, TRAIN, assert_close, write

import torchkn

ARPA = """\\data\\
ngram 1=5
ngram 2=3

\\1-grams:
-2\t<unk>\t0
-99\t<s>\t-0.5
-0.75\t</s>
-0.5\tthé\t-0.25
-1\t7\t0

\\2-grams:
-0.125\t<s> thé
-0.375\tthé 7
-0.0625\t7 </s>

\\end\\
"""
SENTENCES, SCORES = ["thé 7", "7 thé", "new"], [-0.5625, -3.0, -3.25]


def scores(tmp_path, data, **options):
    (tmp_path / "m.arpa").write_bytes(data.encode() if isinstance(data, str) else data)
    return torchkn.load(tmp_path / "m.arpa", **options).score(SENTENCES) / math.log(10)


@pytest.mark.parametrize(
    "data",
    [
        ARPA,
        "made by hand, with \\data\\ inside a line\n\n" + ARPA + "a last remark\n",
        "The marks:\n\\1-grams:\np word backoff\n\\end\\\n" + ARPA,
        "A layout:\n\\data\\\nngram 1=nr # how many\n\\1-grams:\n\\end\\\n" + ARPA,
        ARPA.replace("\n", "\r"),
        ARPA.replace("thé 7", "thé\r7"),
        "\ufeff" + ARPA.replace("\n", " \r\n"),
        ARPA.encode("utf-16"),
        gzip.compress(ARPA.encode(), mtime=0),
        ARPA.replace("\t", "  ").replace("\n\n", "\n").rstrip(),
        ARPA.replace("ngram 1=", "ngram  1 =  ").replace("<unk>", "<UNK>"),
        ARPA.replace("-99", "-inf")
        .replace("-0.125", "-1.25E-01")
        .replace("-0.5", "-.5")
        .replace("-2\t", "-2.\t"),
        ARPA.replace("2=3\n", "2=3\nngram 3=0\n")
        .replace("\\end", "\\3-grams:\n\\end")
        .replace("7 </s>", "7 </s>\t-3"),
        ARPA.replace("-99", "-Infinity").replace("\t7\t0", "\t7\t+1e-999"),
    ],
    ids=range(14),
)
def test_forms_that_toolkits_write(tmp_path, data):
    assert_close(scores(tmp_path, data), SCORES)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("-0.375", "nan", ":14: the log-probability 'nan' is not a number"),
        ("-0.375", "-0,375", ":14: the log-probability '-0,375'"),
        ("-0.25", "1e", ":9: the backoff '1e'"),
        ("thé 7\n", "thé\n", ":14: a 2-gram needs"),
        ("thé 7\n", "thé 8\n", ":14: '8' is not among the 1-grams"),
        ("7 </s>", "thé 7", ":15: 'thé 7' is listed twice"),
        ("2=3", "2=999999999999999", ":12: the header counts 999,999,999,999,999 2-grams"),
        ("-0.375", "-infinite", ":14: the log-probability '-infinite' is not"),
        ("-0.375", "-1_0", ":14: the log-probability '-1_0' is not"),
        ("2=3", "3=3", ":3: expected 'ngram 2=COUNT'"),
        ("\\2-grams", "\\3-grams", ":12: expected \\2-grams:"),
        ("\\end\\", "", ": the file is cut short"),
        ("\\data\\", "", ": not a torchkn model"),
    ],
)
def test_faults_name_their_line(tmp_path, old, new, cause):
    with pytest.raises(torchkn.TorchknError, match=re.escape(f"m.arpa{cause}")):
        scores(tmp_path, ARPA.replace(old, new))


def test_without_unk_an_unknown_word_costs_100(tmp_path):
    with pytest.warns(torchkn.TorchknWarning, match="no <unk>"):
        found = scores(tmp_path, ARPA.replace("1=5", "1=4").replace("-2\t<unk>\t0\n", ""))
    assert_close(found, [*SCORES[:2], -101.25])


@pytest.mark.parametrize("word", ["</s>", "<s>", "<unk>", "thé"])
@pytest.mark.parametrize("before", ["-2\t<unk>", "\n\\2-grams"])
def test_a_word_that_is_listed_twice_scores_as_in_kenlm(tmp_path, word, before):
    data = ARPA.replace("1=5", "1=6").replace(before, f"-0.25\t{word}\t-1.5\n{before}")
    with pytest.warns(torchkn.TorchknWarning, match=f"'{word}' is listed twice"):
        found = scores(tmp_path, data)
    peer = pytest.importorskip("kenlm").Model(str(tmp_path / "m.arpa"))
    assert_close(found, [peer.score(line) for line in SENTENCES])


def test_words_match_byte_for_byte(tmp_path):
    assert_close(scores(tmp_path, ARPA.encode("latin-1"), encoding="latin-1"), SCORES)
    lm = torchkn.load(write(tmp_path / "nfd.arpa", [ARPA.replace("é", "e\u0301")]))
    assert lm.score_tokens(["the\u0301 thé"]).oov.tolist() == [False, True, False]


def test_a_legacy_encoding_warns(tmp_path):
    with pytest.warns(torchkn.TorchknWarning, match="not UTF-8.*--encoding"):
        scores(tmp_path, ARPA.encode("latin-1"))


@pytest.mark.parametrize("name", ["m.arpa", "m.arpa.gz", "m.ARPA.zst"])
def test_export_and_import_keep_every_score(model, tmp_path, name):
    model.save(tmp_path / name)
    back, before = torchkn.load(tmp_path / name), model.score_tokens(TEST)
    assert (
        list(back.vocab) == list(model.vocab)
        and back._core.tables.counts == model._core.tables.counts
    )
    assert_close(back.score_tokens(TEST).logprob, before.logprob)
    assert back.score_tokens(TEST).order.equal(before.order)


@pytest.mark.parametrize("entropy", [0, 3e-4])
def test_kenlm_reads_the_export(model, tmp_path, entropy):
    (lm := torchkn.prune(model, entropy)).save(tmp_path / "m.arpa")
    peer = pytest.importorskip("kenlm").Model(str(tmp_path / "m.arpa"))
    assert_close([peer.score(line) for line in TEST], lm.score(TEST) / math.log(10))


@pytest.mark.skipif(not shutil.which("irstlm"), reason="IRSTLM is not installed")
def test_irstlm_reads_the_export(model, tmp_path):
    model.save(tmp_path / "m.arpa")
    known = [line for line in TEST if not model.score_tokens([line]).oov.any()]
    write(tmp_path / "text", [f"<s> {line} </s>" for line in known])
    command = ["irstlm", "compile-lm", "m.arpa", "--eval=text", "--sentence=yes"]
    printed = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    found = [float(each) for each in re.findall(r"sent_PP=([\d.]+)", printed)]
    assert found == pytest.approx(
        [model.perplexity([line]).perplexity for line in known], abs=0.011
    )


def test_one_token_for_both_ends_is_split_on_export(tmp_path):
    ids = [[int(word[1:]) for word in line.split()] for line in TRAIN]
    (lm := torchkn.train(ids, 3, vocab_size=70, bos_id=69, eos_id=69)).save(tmp_path / "m.arpa")
    text = [line.replace("w", "") for line in TEST[:30]]
    assert_close(torchkn.load(tmp_path / "m.arpa").score(text), lm.score(text))


def test_a_form_feed_is_part_of_a_word(tmp_path):
    assert_close(
        scores(tmp_path, ARPA.replace("1=5", "1=6").replace("-1\t7", "-3\t\f7\n-1\t7")), SCORES
    )
