"""KenLM's and SRILM's own figures, on public corpora."""

import csv
from functools import lru_cache

import pytest
from support import assert_close, assert_coherent

import torchkn
from torchkn.runtime.arrays import LN10
from torchkn.text.reader import read_text

SRILM = {  # the reference's name for a method: (options, relative tolerance)
    "katz": ({"smoothing": "katz"}, 0.002),
    "katz, trigram singletons cut": ({"smoothing": "katz", "prune": [0, 0, 1]}, 0.01),
    "additive": ({"smoothing": "additive", "discount": 0.003}, 0.002),
    "absolute backoff": ({"smoothing": "absolute", "discount": 0.71, "backoff": True}, 0.002),
    "absolute interpolated": ({"smoothing": "absolute", "discount": 0.82}, 0.002),
    "witten-bell backoff": ({"smoothing": "witten-bell", "backoff": True}, 0.002),
    "witten-bell interpolated": ({"smoothing": "witten-bell"}, 0.002),
    "natural": ({"smoothing": "natural"}, 0.002),
    "kneser-ney backoff": ({"smoothing": "kn", "backoff": True}, 0.002),
    "kneser-ney interpolated": ({"smoothing": "kn"}, 0.002),
    "modified kneser-ney backoff": ({"backoff": True}, 0.002),
    "modified kneser-ney interpolated": ({}, 0.002),
    "modified kneser-ney interpolated, trigram singletons cut": ({"prune": [0, 0, 1]}, 0.01),
}


def rows(shared, name):
    with open(shared / "reference" / name, encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))


def check_kenlm_rows(shared, corpus):
    """Returns the last model. The corpora are in lower case, so lower-casing changes nothing."""

    @lru_cache(maxsize=1)
    def trained(path, flags):
        prune = [int(each) for each in flags.partition("--prune")[2].split()] or None
        return torchkn.train(
            shared / "data" / path, int(flags.split()[1]), prune=prune, lowercase=True
        )

    chosen = [row for row in rows(shared, "kenlm.tsv") if row["train"].startswith(corpus)]
    assert len(chosen) >= 3
    for row in chosen:
        lm = trained(row["train"], row["lmplz_flags"])
        found = lm.perplexity(shared / "data" / row["test"])
        assert ",".join(map(str, lm._core.tables.counts)) == row["ngrams"]
        assert (found.oov, found.tokens) == (int(row["oov"]), int(row["tokens"]))
        assert found.perplexity == pytest.approx(float(row["ppl"]), rel=1e-5)
        assert found.perplexity_no_oov == pytest.approx(float(row["ppl_no_oov"]), rel=1e-5)
    return lm


def test_kenlms_french_rows(shared):
    check_kenlm_rows(shared, "french")


@pytest.mark.parametrize("method", SRILM)
def test_every_srilm_row(shared, method):
    (row,) = (row for row in rows(shared, "srilm-french-3gram.tsv") if row["method"] == method)
    options, tolerance = SRILM[method]
    lm = torchkn.train(shared / "data/french/train.txt.xz", 3, **options)
    found = lm.perplexity(shared / "data/french/test.txt.xz")
    assert lm._core.tables.counts[1:] == [int(row["bigrams"]), int(row["trigrams"])]
    assert found.perplexity_no_oov == pytest.approx(float(row["ppl"]), rel=tolerance)
    assert found.ppl1 == pytest.approx(float(row["ppl1"]), rel=tolerance)


@pytest.mark.parametrize("method", ["katz", "modified kneser-ney interpolated"])
def test_entropy_pruning_meets_srilm(shared, method):
    (row,) = (
        r
        for r in rows(shared, "srilm-french-3gram.tsv")
        if r["method"] == f"{method}, entropy-pruned"
    )
    lm = torchkn.prune(
        torchkn.train(shared / "data/french/train.txt.xz", 3, **SRILM[method][0]), 1e-6
    )
    assert lm._core.tables.counts[1:] == pytest.approx(
        [int(row["bigrams"]), int(row["trigrams"])], rel=0.02
    )
    test = shared / "data/french/test.txt.xz"
    assert lm.perplexity(test).perplexity_no_oov <= 1.01 * float(row["ppl"])
    assert_coherent(lm, read_text(test).splitlines()[:20], 1e-4)


@pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
def test_other_toolkits_arpa_files(shared, kernel):
    table = rows(shared, "arpa-scores.tsv")
    files = [
        *shared.glob("data/arpa/*"),
        *shared.glob("inputs/arpa-same/*"),
        *shared.glob("inputs/arpa-other/*"),
    ]
    assert len(files) > 20
    for path in files:
        name = (
            "inputs/arpa-same/plain.arpa"
            if "same" in path.parent.name
            else path.relative_to(shared).as_posix()
        )
        own = [row for row in table if row["model"] == name]
        assert own, name
        found = torchkn.load(path).score([row["sentence"] for row in own]) / LN10
        assert_close(found, [float(row["log10"]) for row in own], 1e-4)


def test_broken_arpa_files_are_named(shared, cli):
    for path in (files := list(shared.glob("inputs/arpa-broken/*"))):
        cli("info", path, fails=f"{path}:")
    assert len(files) == 5


@pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
def test_texts_that_lmplz_refuses(shared):
    for path in (files := list(shared.glob("inputs/text/*"))):
        assert_coherent(torchkn.train(path, 5), read_text(path).split("\n")[:30])
    assert len(files) == 7


def test_tokens_equal_kenlms(shared, french, tmp_path):
    kenlm = pytest.importorskip("kenlm")
    french.save(tmp_path / "french.arpa")
    peer, text = (
        kenlm.Model(str(tmp_path / "french.arpa")),
        read_text(shared / "data/french/test.txt.xz").splitlines(),
    )
    scores, lengths, unknown = zip(
        *(token for line in text for token in peer.full_scores(line)), strict=True
    )
    found = french.score_tokens(text)
    assert_close(found.logprob / LN10, scores, 1e-5)
    assert (found.order.tolist(), found.oov.tolist()) == (list(lengths), list(unknown))


@pytest.mark.slow
def test_kenlms_novels_rows_and_librispeech_rescoring(shared):
    lm = check_kenlm_rows(shared, "novels")
    jiwer, folder = pytest.importorskip("jiwer"), shared / "data/librispeech"
    test, dev = folder / "test_other", folder / "dev_other"
    found = torchkn.rescore(
        test, lm, reference=test / "reference.txt", tune=dev, tune_reference=dev / "reference.txt"
    )
    assert (round(found.report["wer_first_pass"], 2), round(found.report["wer_oracle"], 2)) == (
        17.04,
        13.21,
    )
    assert found.report["wer"] <= 15.95 and found.report["gain_interval"][0] > 0
    references = dict(line.split(" ", 1) for line in read_text(test / "reference.txt").splitlines())
    assert found.report["wer"] == pytest.approx(
        100 * jiwer.wer([references[k] for k in found.best], list(found.best.values()))
    )


@pytest.mark.filterwarnings("ignore:.*there is no <unk>")
def test_the_moses_list(shared):
    sacrebleu, folder = pytest.importorskip("sacrebleu"), shared / "data/moses"
    found = torchkn.rescore(
        folder / "nbest.txt.gz",
        shared / "data/arpa/moses-europarl.arpa",
        reference=folder / "reference.txt",
        metric="bleu",
    )
    references = read_text(folder / "reference.txt").splitlines()
    assert found.report["bleu"] == pytest.approx(
        sacrebleu.corpus_bleu(list(found.best.values()), [references]).score
    )
    assert found.report["bleu_oracle"] > found.report["bleu_first_pass"]
