"""Counting and then training equals training, and updating equals retraining, over the options."""

import gzip
import random
import warnings

import pytest
from support import ROOT, TEST, TRAIN, VALID, assert_close, make_text, write

import torchkn

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
ODD = [
    *["<S>", "</S>", "_START_", "_END_", "\ufeffw0", "w\ufeff1", "<UNK>", "W0", "W1,", "don't"],
    *["e\u0301", "\u00e9", "猫が", "3.14", "12", "w2_NOUN", "=>", "a-b", "\u00a0", "DICTIONARY"],
]
TOKENIZER = ROOT / "tests/data/v3/tokenizer.json"


def odd_text(rng, sentences):
    lines = [line.split() for line in make_text(rng.random(), sentences)]
    for words in rng.sample(lines, sentences // 4):
        words.insert(rng.randint(1, len(words)), rng.choice(ODD))
    return [" ".join(words) for words in lines]


def text_flags(rng, folder):
    flags = [
        each
        for each in ("--lowercase", "--strip-punctuation", "--characters")
        if rng.random() < 0.3
    ]
    words = write(folder / "words", [f"w{k}" for k in range(0, 70, 2)])
    limits = [[], [], ["--vocab", words], ["--vocab-size", 30], ["--min-count", 3]]
    return flags + rng.choice([*limits, ["--unk", "<oov>"], ["--no-nfc"]])


def scores(path, text):
    return torchkn.load(path).score_tokens(text).logprob


@pytest.mark.parametrize("seed", range(40))
def test_counting_and_then_training_equals_training(seed, cli, tmp_path):
    rng, paths = random.Random(seed), [tmp_path / f"{k}.safetensors" for k in range(2)]
    lines, flags = odd_text(rng, 200), [*text_flags(rng, tmp_path), "-o", rng.randint(1, 4)]
    if seed % 8 == 0:
        pytest.importorskip("tokenizers")
        flags = ["--tokenizer", TOKENIZER, *flags[-2:]]
        lines = [" ".join(rng.sample(["the", "cat", "sat", "zebra", "é"], 3)) for _ in range(99)]
    elif seed % 8 == 1:
        flags = ["--recipe", rng.choice(["ccnet", "datatrove"]), *flags[-2:]]
    methods = ["mkn", "kn", "absolute", "witten-bell", "katz", "natural", "additive"]
    smoothing = ["--smoothing", rng.choice(methods), *rng.choice([[], ["--prune", 0]])]
    weighted = ["--weighted"] * (seed % 3 == 0 and "--recipe" not in flags)
    text = write(tmp_path / "text", [f"{rng.randint(0, 3)} {s}" if weighted else s for s in lines])
    cli("train", text, *weighted, "--out", paths[0], *smoothing, *flags)
    # Where the words are chosen by their counts, either step may do it.
    late = any(each in flags for each in ("--vocab-size", "--min-count")) and seed % 2
    counted = [*flags[:-4], *flags[-2:]] if late else flags
    cli("count", text, *weighted, "--out", tmp_path / "counts", *counted)
    done = cli("train", "--counts", tmp_path / "counts", "--out", paths[1], *smoothing, *flags)
    assert "cut-offs" not in done.err
    assert_close(*(scores(path, lines[:50] + TEST) for path in paths))


@pytest.mark.parametrize("opening", ["<go>", "</s>"])
def test_counts_of_tokens_with_either_kind_of_marker(opening, cli, tmp_path):
    wrap = pytest.importorskip("transformers").PreTrainedTokenizerFast
    file = write(tmp_path / "file", [TOKENIZER.read_text("utf-8").replace("<s>", "<go>")])
    wrap(
        tokenizer_file=str(file), bos_token=opening, eos_token="</s>", unk_token="<unk>"
    ).save_pretrained(tmp_path)
    text = write(tmp_path / "text", lines := ["the cat sat", "a cat", "the dog sat on the cat"])
    cli("count", text, "-o", 3, "--tokenizer", tmp_path, "--out", counts := tmp_path / "counts")
    found = torchkn.train(order=3, counts=counts, tokenizer=tmp_path)
    assert_close(found.score(lines), torchkn.train(text, 3, tokenizer=tmp_path).score(lines))


def test_counts_that_the_settings_would_split_are_refused(cli, tmp_path):
    counts = write(tmp_path / "counts", ["a\t2", "a-b\t1"])
    given = "train", "--counts", counts, "--out", tmp_path / "m.arpa"
    cli(*given, "--strip-punctuation", fails="counts:2: the text settings would split")
    pytest.importorskip("tokenizers")
    cli(*given, "--tokenizer", TOKENIZER, fails="'a-b' is not one of the tokenizer's pieces")


@pytest.mark.parametrize("seed", range(40))
def test_updating_equals_retraining_or_says_what_differs(seed, cli, tmp_path):
    rng = random.Random(seed)
    old, new = (write(tmp_path / name, odd_text(rng, n)) for name, n in (("old", 400), ("new", 99)))
    flags, name = text_flags(rng, tmp_path), rng.choice(["m.safetensors", "m.arpa"])
    arpa = name == "m.arpa"
    smoothings = [[], [], ["--smoothing", "kn"], ["--smoothing", "kn", "--discount", 0.6]]
    smoothings += [["--valid", write(tmp_path / "valid", VALID)]]
    smoothing = rng.choice(smoothings + [["--discounts", 5], ["--backoff"]] * (not arpa))
    paths, order = [tmp_path / f"{k}{name}" for k in range(3)], ["-o", rng.randint(2, 4)]
    cli("train", old, "--out", paths[0], *flags, *smoothing, *order)
    cli("train", old, new, "--out", paths[1], *flags, *smoothing, *order)
    # An ARPA file records no text settings, so they are given again.
    again = [each for each in flags if arpa and str(each)[2:7] in ("lower", "strip", "chara")]
    unk = ["--unk", "<oov>"] * (arpa and "--unk" in flags)
    said = cli("train", new, "--update", paths[0], "--out", paths[2], *again, *unk).err
    first, retrained, updated = (torchkn.load(p, **{"unk": "<oov>"} if unk else {}) for p in paths)
    limited = "--vocab-size" in flags or "--min-count" in flags
    assert ("were tuned" in said) == ("--valid" in smoothing)
    assert "told apart" in said or not limited
    assert "keeps its words" in said or arpa or not limited
    if "keeps its words" in said or ("--vocab" in flags and "told apart" not in said):
        assert set(updated.vocab) == set(first.vocab)
    if "--valid" not in smoothing and "keeps its words" not in said and not limited:
        assert_close(*(lm.score_tokens(TEST).logprob for lm in (updated, retrained)), 2e-4)


def test_a_limited_vocabulary_grows_when_asked():
    old = torchkn.train(TRAIN, 3, vocab_size=20)
    assert "new" in torchkn.train(["a new word"], update=old, min_count=1).vocab


@pytest.mark.parametrize("format", ["arpa", "probing", "trie"])
def test_a_model_with_the_copied_end_marker_is_updated(format, tmp_path):
    torchkn.train(TRAIN, 3, out=(path := tmp_path / "m.arpa"))
    lines = path.read_text().splitlines()
    at = next(k for k, line in enumerate(lines) if "\t<s>\t" in line)
    lines.insert(at + 1, lines[at].replace("<s>", "</s>"))
    lines[1] = f"ngram 1={int(lines[1][8:]) + 1}"
    write(path, lines)
    if format != "arpa":
        torchkn.load(path).save(path := tmp_path / "m.bin", format=format)
    found = torchkn.train(VALID, update=path)
    assert_close(found.score(TEST), torchkn.train(TRAIN + VALID, 3).score(TEST), 1e-3)


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        (["1\tthe\t50", "2\tof\t20", "3\t7\t2"], "an id, a word and its count"),
        (["word,count", "the,50", "of the,20"], "CSV"),
        (['"the";50', '"of";20'], "CSV"),
        (["     50 the", "     20 of the", "      3 7"], "`uniq -c`"),
        (["the", "of", "7"], "one word, with no count"),
    ],
)
def test_other_lists_of_counts_are_named(lines, said, cli, tmp_path):
    counts = write(tmp_path / "list", lines)
    error = cli("train", "--counts", counts, "--out", tmp_path / "m.arpa", fails=said).err
    assert "list:1:" in error


def test_irstlms_header_and_web_1ts_sorted_words(tmp_path):
    rows = ["<s> 4", "</s> 4", "the 6", "cat 3"]
    expected = torchkn.train(order=1, counts=write(tmp_path / "plain", rows))
    headed = write(tmp_path / "dict", ["DICTIONARY 0 4", *rows])
    (folder := tmp_path / "web/1gms").mkdir(parents=True)
    packed = gzip.compress("\n".join(rows).replace("s>", "S>").replace(" ", "\t").encode())
    for name in ("vocab_cs.gz", "vocab.gz"):
        (folder / name).write_bytes(packed)
        for counts in (headed, folder.parent):
            assert torchkn.count(order=1, counts=counts).counts[0].tolist() == [4, 4, 6, 3]
            assert torchkn.train(order=1, counts=counts).vocab == expected.vocab


def test_weights_that_would_be_misread_or_overflow_are_refused(cli, tmp_path):
    given = "--weighted", "--out", tmp_path / "m.arpa"
    text = write(tmp_path / "text", ["2\ta b", "1 000\ta"])
    cli("train", text, *given, fails="text:2: the weight '1 000' has spaces")
    for lines in (2000, 2049):
        write(text, [f"{2**53 - 1} a"] * lines)
        cli("train", text, *given, fails="add up to more than the limit")
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        found = torchkn.count([f"{2**53 - 1} a"] * 120, 2, weighted=True)
    assert found.counts[1].tolist() == [120 * (2**53 - 1)] * 2
