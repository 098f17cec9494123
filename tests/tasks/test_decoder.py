import itertools
import json
import math
import pickle
import shutil
import subprocess
import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from speech import CORPUS, LETTERS, all_texts, label_sequences, misheard, noisy, spoken
from support import write

import torchkn
from torchkn import CTCDecoder, TorchknError, TorchknWarning
from torchkn.runtime import threads
from torchkn.tasks.decode.search import logits as frames
from torchkn.tasks.decode.search.ctc.utterance import UtteranceSearch

UNPRUNED = {"beam": 100_000, "beam_threshold": math.inf, "label_threshold": -math.inf}
TINY = ["a b", "ab a", "b ab ba", "a a b", "ba", "aab b a", "b b"]
OTHER = ["bb a", "a bb bb", "ab ab", "a"]
AB = ["", " ", "a", "b"]
CAT = misheard("the c", "a", "u", "t sat")


@pytest.fixture(scope="module")
def lm():
    return torchkn.train(CORPUS, 3)


def best(decoder, logits, **options):
    return decoder(logits, **options)[0].text


def random_logits(seed, width, length=6):
    return np.random.default_rng(seed).normal(0, 1.5, (length, width)).astype(np.float32)


def every_score(labels, logits, lm=None, hotwords=None, **options):
    (found,) = CTCDecoder(labels, lm, **UNPRUNED, **options)(logits, nbest=10**5, hotwords=hotwords)
    scores = [each.score for each in found.nbest]
    assert scores == sorted(scores, reverse=True)
    assert len({each.text for each in found.nbest}) == len(scores)
    return {each.text: each.score for each in found.nbest}


def logprobs(lm, texts):
    return dict(zip(texts, lm.score(list(texts)).tolist(), strict=True))


def approx(expected):
    return pytest.approx(expected, abs=2e-4)


# The search equals a sum over all alignments.

ALPHABETS = {
    "letters": (AB, AB, 0),
    "blank in the middle": (["a", "|", "<pad>", "b"], ["a", " ", "", "b"], 2),
    "blank added": (["a", "b", " "], ["a", "b", " ", ""], 3),
    "control label": (["<pad>", "<unk>", "|", "a", "b"], ["", "", " ", "a", "b"], 0),
    "sentencepiece": (["", "▁", "▁a", "b", "▁ab"], ["", " ", " a", "b", " ab"], 0),
    "wordpiece": (["[PAD]", "a", "##b", "ab", "##a"], ["", " a", "b", " ab", "a"], 0),
    "byte-level": (["<pad>", "Ġ", "Ġa", "b", "a"], ["", " ", " a", "b", "a"], 0),
    "closing": (["", "a</w>", "a", "b</w>", "ab</w>"], ["", "a ", "a", "b ", "ab "], 0),
}


@pytest.mark.parametrize("alphabet", ALPHABETS)
@pytest.mark.parametrize("seed", range(2))
def test_the_search_sums_all_alignments(alphabet, seed):
    labels, writes, blank = ALPHABETS[alphabet]
    logits = random_logits(seed, len(writes), 5 + seed)
    heard = all_texts(logits, writes, blank)
    assert every_score(labels, logits) == approx(heard)

    lm = torchkn.train(TINY, 3)
    known = logprobs(lm, [text for text in heard if all(w in lm.vocab for w in text.split())])
    expected = {t: heard[t] + 0.7 * p + 0.3 * len(t.split()) for t, p in known.items()}
    assert every_score(labels, logits, lm, alpha=0.7, beta=0.3, lexicon=True) == approx(expected)


def spelling_logprob(word, vocabulary):
    """Letter trigrams, each order smoothed towards the one below with the weight of 5 counts."""

    def trigrams(each):
        return [f"  {each} "[k : k + 3] for k in range(len(each) + 1)]

    seen = [gram for each in vocabulary for gram in trigrams(each)]
    total = 0.0
    for gram in trigrams(word):
        p = 1 / (len(set("".join(vocabulary))) + 2)
        for n in (2, 1, 0):
            after = Counter(each[2] for each in seen if each[n:2] == gram[n:2])
            p = (after[gram[2]] + 5 * p) / (after.total() + 5)
        total += math.log(p)
    return total


@pytest.mark.parametrize("alphabet", ["letters", "sentencepiece"])
def test_an_unknown_word_pays_the_penalty_and_its_letters(alphabet):
    labels, writes, _ = ALPHABETS[alphabet]
    lm, logits = torchkn.train(TINY, 3), random_logits(3, len(writes), 5)
    heard, unk = all_texts(logits, writes), float(lm.score(["?"], bos=False, eos=False))
    expected = {}
    for text, logprob in logprobs(lm, heard).items():
        for word in (each for each in text.split() if each not in lm.vocab):
            logprob += -3 - unk + spelling_logprob(word, list(lm.vocab))
        expected[text] = heard[text] + 0.6 * logprob - len(text.split())
    assert every_score(labels, logits, lm, alpha=0.6, beta=-1, oov_penalty=3) == approx(expected)


def saved(lm, path):
    lm.save(path)
    return path


def kenlm_binary(folder, *flags):
    if not shutil.which("build_binary"):
        pytest.skip("KenLM's build_binary is not installed")
    arpa = saved(torchkn.train(TINY, 3), folder / "m.arpa")
    subprocess.run(["build_binary", *flags, arpa, folder / "m.bin"], check=True)
    return folder / "m.bin"


def mixed(**options):
    return torchkn.mix([torchkn.train(TINY, 3), torchkn.train(OTHER, 2)], **options)


MODELS = {
    "unigram": lambda _: torchkn.train(TINY, 1),
    "stupid backoff": lambda _: torchkn.train(TINY, 3, smoothing="stupid"),
    "closed vocabulary": lambda _: torchkn.train(TINY, 3, closed_vocab=True),
    "checkpoint": lambda folder: saved(torchkn.train(TINY, 4), folder / "m.safetensors"),
    "arpa": lambda folder: str(saved(torchkn.train(TINY, 3), folder / "m.arpa.gz")),
    "probing": kenlm_binary,
    "trie": lambda folder: kenlm_binary(folder, "-q", "8", "trie"),
    "quantised": lambda _: torchkn.quantize(torchkn.train(TINY, 3), 4),
    "pruned": lambda _: torchkn.prune(torchkn.train(TINY, 3), ngrams=16),
    "mixture": lambda _: mixed(weights=[0.7, 0.3]),
    "mixture by context": lambda _: mixed(valid=["a bb", "b a ab", "bb a b"] * 9, by_context=True),
    "mixture of a mixture": lambda _: torchkn.mix(
        [torchkn.train(["aa b"], 2), MODELS["mixture by context"](None)], [0.4, 0.6]
    ),
}


@pytest.mark.filterwarnings("ignore:stupid backoff")
@pytest.mark.parametrize("kind", MODELS)
def test_each_kind_of_model_gives_its_own_scores(kind, tmp_path):
    given, logits = MODELS[kind](tmp_path), random_logits(4, 4)
    lm = given if isinstance(given, torchkn.LanguageModel) else torchkn.load(given)
    heard = all_texts(logits, AB)
    known = logprobs(lm, [text for text in heard if all(w in lm.vocab for w in text.split())])
    expected = {text: heard[text] + logprob for text, logprob in known.items()}
    assert every_score(AB, logits, given, alpha=1, lexicon=True) == approx(expected)
    found = every_score(AB, logits, given, alpha=1)
    assert found.keys() == heard.keys() and min(found.values()) > -100
    assert {text: found[text] for text in expected} == approx(expected)


def test_a_binary_without_spellings_needs_a_list_of_words(tmp_path):
    path, logits = kenlm_binary(tmp_path, "-v"), random_logits(4, 4)
    with pytest.raises(TorchknError, match="no spelling"):
        CTCDecoder(AB, path)
    expected = every_score(AB, logits, tmp_path / "m.arpa", lexicon=True)
    assert every_score(AB, logits, path, lexicon=TINY) == approx(expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda: torchkn.train(CORPUS, "inf"),
        lambda: torchkn.train(CORPUS, 3, smoothing="glm", skip_weights="uniform"),
        lambda: mixed(weights=[0.5, 0.4, 0.1], cache=10),
        lambda: 3,
    ],
)
def test_other_kinds_are_refused(make):
    with pytest.raises(TorchknError, match=r"cannot decode with this model: \w+"):
        CTCDecoder(LETTERS, make())


PIECES = ["", "▁a", "b", "▁ab", "a"]
TOKENS = [[1, 2], [3, 1], [3, 4, 1, 2], [1], [1, 2, 2, 3], [3, 3]]
SPELLINGS = {
    "pieces": PIECES.__getitem__,
    "other case": lambda k: PIECES[k].upper(),
    "ids": None,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_model_over_tokens_scores_each_texts_best_tokens(spelling):
    def written(rows):
        spell = SPELLINGS[spelling]
        return [" ".join(map(spell, row)) if spell else list(row) for row in rows]

    lm = torchkn.train(written(TOKENS), 3, vocab_size=5 if spelling == "ids" else None)
    logits = random_logits(5, 5, 5)
    heard, expected = label_sequences(logits), {}
    if spelling == "ids":
        rows = [torch.tensor([*row, lm.vocab.eos_id], dtype=torch.int32) for row in heard]
        scores = [lm.score(torchkn.Batch(row, torch.tensor([0, len(row)]))) for row in rows]
    else:
        scores = lm.score(written(heard))
    for (row, chance), logprob in zip(heard.items(), scores, strict=True):
        words = "".join(PIECES[k] for k in row).replace("▁", " ").split()
        score = math.log(chance) + 0.8 * float(logprob) + 0.5 * len(words)
        expected[" ".join(words)] = max(score, expected.get(" ".join(words), -math.inf))
    assert every_score(PIECES, logits, lm, alpha=0.8, beta=0.5) == approx(expected)


@pytest.fixture(scope="module")
def pieces(tmp_path_factory):
    """A SentencePiece file in which most words start with a lone word mark."""
    spm = pytest.importorskip("sentencepiece")
    prefix = tmp_path_factory.mktemp("pieces") / "p"
    spm.SentencePieceTrainer.train(
        sentence_iterator=iter(CORPUS), model_prefix=prefix, vocab_size=30, minloglevel=2
    )
    return spm.SentencePieceProcessor(model_file=f"{prefix}.model"), prefix.with_suffix(".model")


@pytest.mark.parametrize("form", ["tokenizer", "nemo"])
def test_a_model_over_a_tokenizers_tokens(pieces, form, tmp_path):
    tokenizer, path = pieces
    lm = given = torchkn.train(CORPUS, 3, tokenizer=path)
    if form == "nemo":
        torchkn.train(CORPUS, 3, tokenizer=path, out=(given := tmp_path / "m.arpa"), nemo=True)
    names, text = tokenizer.id_to_piece(list(range(30))), "we sat on the log"
    said = tokenizer.encode(text, out_type=str)
    assert said[0] == "▁"
    (found,) = CTCDecoder(path, given, alpha=1)(spoken(names, said, blank=30))
    assert (found.text, found.score) == (text, approx(float(lm.score([text]))))


def test_a_model_over_other_tokens_is_refused(pieces):
    lm = torchkn.train(CORPUS, 3, tokenizer=pieces[1])
    with pytest.raises(TorchknError, match="not over these labels"):
        CTCDecoder(["", "▁the", "▁one", "▁two", "▁six", "ty"], lm)


@pytest.mark.parametrize(("space", "case"), [("|", str.lower), ("|", str.upper), (" ", str.lower)])
def test_a_model_over_letters(space, case):
    lm = torchkn.train([" ".join(line.replace(" ", "|")) for line in CORPUS], 4)
    labels = [case(each).replace(" ", space) for each in LETTERS]
    (found,) = CTCDecoder(labels, lm, alpha=1)(spoken(LETTERS, CAT))
    expected = math.log(0.4) + float(lm.score(["t h e | c a t | s a t"]))
    assert (found.text, found.score) == (case("the cat sat"), approx(expected))


def test_a_word_that_is_also_a_label_does_not_make_a_model_one_over_tokens():
    lm, labels = torchkn.train([*CORPUS, "home | news"], 3), ["", "|", *LETTERS[2:]]
    (found,) = CTCDecoder(labels, lm, alpha=1)(spoken(LETTERS, CAT))
    assert found.score == approx(math.log(0.4) + float(lm.score(["the cat sat"])))


# Labels


def test_labels_come_from_a_mapping_or_a_file(lm, tmp_path):
    names = ["<pad>", "|", *LETTERS[2:]]
    ids = {name: names.index(name) for name in sorted(names)}
    sources = [ids, tuple(names), write(tmp_path / "labels.txt", names)]
    sources.append(write(tmp_path / "tokens.txt", [f"{name} {k}" for name, k in ids.items()]))
    for scores in (["0", "-0", "-1"], ["0", "-4.25", "-1e+09"]):  # SentencePiece's BPE and unigram
        rows = map("\t".join, zip(names, itertools.cycle(scores)))
        sources.append(write(tmp_path / f"{len(sources)}.vocab", rows))
    for k, content in enumerate([ids, names, {"eng": ids}, {"labels": LETTERS, "is_bpe": False}]):
        sources.append(str(write(tmp_path / f"{k}.json", [json.dumps(content)])))
    for source in sources:
        assert best(CTCDecoder(source, lm), spoken(LETTERS, CAT)) == "the cat sat"


@pytest.mark.parametrize("name", ["distilbert/distilgpt2", "distilbert/distilbert-base-uncased"])
def test_a_tokenizer_of_thousands_of_labels(name):
    transformers = pytest.importorskip("transformers")
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    except OSError:
        pytest.skip(f"{name} cannot be downloaded")
    text = "the zymurgist sat on the mat" + " déjà" * ("gpt" in name)
    lm = torchkn.train([*CORPUS, text], 3)
    names = tokenizer.convert_ids_to_tokens(range(len(tokenizer)))
    blank = len(names) if tokenizer.pad_token_id is None else tokenizer.pad_token_id
    said, wrong = tokenizer.tokenize(text), tokenizer.tokenize(" hat")[0]
    at = said.index(right := tokenizer.tokenize(" sat")[0])
    logits = spoken(names, misheard(said[:at], right, wrong, said[at + 1 :]), blank)
    assert best(CTCDecoder(tokenizer), logits) == text.replace("sat", "hat")
    (found,) = CTCDecoder(tokenizer, lm, alpha=1)(logits)
    assert (found.text, found.score) == (text, approx(math.log(0.4) + float(lm.score([text]))))


@pytest.mark.parametrize("blank", [0, 7, 28])
def test_the_blank_may_be_anywhere(lm, blank):
    labels = [*LETTERS[1:]]
    labels.insert(blank, "~")
    for given in (blank, "~", blank - len(labels)):
        decoder = CTCDecoder(labels, lm, blank=given)
        assert best(decoder, spoken(labels, CAT, blank)) == "the cat sat"


CASES = [str.lower, str.upper]


@pytest.mark.parametrize(
    ("label_case", "model_case"), list(itertools.product(CASES, [*CASES, str.title]))
)
@pytest.mark.parametrize(
    ("text", "wrong"), [("the cat", "u"), ("кот спит", "ы"), ("ο δρόμος", "ζ"), ("un été", "a")]
)
def test_any_case_and_script(label_case, model_case, text, wrong):
    lm, said = torchkn.train([model_case(text)], 2), label_case(text)
    labels = ["", *sorted({*said, label_case(wrong)})]
    logits = spoken(labels, misheard(said[:-2], said[-2], label_case(wrong), said[-1]))
    (found,) = CTCDecoder(labels, lm, alpha=1)(logits)
    assert found.text == said
    assert found.score == approx(math.log(0.4) + float(lm.score([model_case(text)])))


@pytest.mark.parametrize("said", ["ışık iyi", "IŞIK İYİ"])
@pytest.mark.parametrize("written", ["ışık iyi", "IŞIK İYİ", "Işık İyi"])
def test_turkish_has_its_own_pairs_of_capitals(said, written):
    lm, labels = torchkn.train([written], 2), ["", "e", *sorted(set(said))]
    logits = spoken(labels, misheard(said[:-1], said[-1], "e", ""))
    (found,) = CTCDecoder(labels, lm, alpha=1)(logits)
    assert found.text == said
    assert found.score == approx(math.log(0.4) + float(lm.score([written])))
    assert best(CTCDecoder(labels), logits, hotwords=[written]) == said


def test_turkish_labels_leave_an_english_capital_alone():
    lm, labels = torchkn.train(["I sit in it"], 2), [*LETTERS, "ı"]
    (found,) = CTCDecoder(labels, lm, alpha=1)(spoken(labels, "i sit"))
    assert found.score == approx(float(lm.score(["I sit"])))


def test_case_counts_when_both_the_labels_and_the_model_have_it():
    lm, labels = torchkn.train(["Bill paid", "the bill"], 2), ["", *"Bbil padthe"]
    decoder = CTCDecoder(labels, lm)
    assert best(decoder, spoken(labels, misheard("", "B", "b", "ill paid"))) == "Bill paid"
    assert best(decoder, spoken(labels, misheard("the ", "b", "B", "ill"))) == "the bill"


@pytest.mark.parametrize(
    ("said", "read"),
    [
        ("The cat, sat.", "the cat sat"),
        ("can\u2019t see", "can't see"),
        ("cafe\u0301", "caf\xe9"),
        ("\u1112\u1161\u11ab \u1100\u1173\u11af", "\ud55c \uae00"),
    ],
)
def test_punctuation_and_accents_do_not_make_a_word_unknown(said, read):
    lm = torchkn.train([read, read], 3, lowercase=True, strip_punctuation=True)
    labels = ["", *sorted({*said, " "})]
    (found,) = CTCDecoder(labels, lm, alpha=1)(spoken(labels, said))
    assert (found.text, found.score) == (said, approx(float(lm.score([read]))))


CHINESE = ["我们 喜欢 北京", "他们 喜欢 我们", "北京 很 大"]


@pytest.mark.parametrize("characters", [False, True])
@pytest.mark.parametrize("kind", ["characters", "pieces", "bytes"])
def test_a_language_without_spaces(characters, kind):
    def cut(text):
        return [f"<0x{byte:02X}>" for byte in text.encode()] if kind == "bytes" else list(text)

    lm = torchkn.train(CHINESE, 3, characters=characters)
    labels = ["", *sorted(set(cut("我们喜欢北京他很大享"))), *["▁"] * (kind != "characters")]
    said = cut("我们喜欢北京")
    logits = spoken(labels, misheard(said[:-1], said[-1], cut("享")[-1], []))
    assert best(CTCDecoder(labels), logits) == "我们喜欢北享"
    (found,) = CTCDecoder(labels, lm, alpha=1)(logits)
    assert found.text == "我们喜欢北京"
    assert found.score == approx(math.log(0.4) + float(lm.score(CHINESE[:1])))
    assert [word.text for word in found.words] == list(found.text)
    assert best(CTCDecoder(labels), logits, hotwords=["北京"]) == found.text


def test_text_without_spaces_is_scored_by_its_best_cut_into_words():
    lm, labels = torchkn.train(TINY, 3), ["", "a", "b"]
    logits, words = random_logits(6, 3, 4), list(lm.vocab)[3:]
    heard = all_texts(logits, labels)
    cuts = [" ".join(cut) for n in range(5) for cut in itertools.product(words, repeat=n)]
    expected = {}
    for cut, logprob in logprobs(lm, [c for c in cuts if c.replace(" ", "") in heard]).items():
        text = cut.replace(" ", "")
        expected[text] = max(heard[text] + logprob, expected.get(text, -math.inf))
    assert every_score(labels, logits, lm, alpha=1, lexicon=True) == approx(expected)


# Lexicons and hotwords


def test_an_unknown_word_is_written_unless_the_lexicon_is_closed(lm, tmp_path):
    logits = spoken(LETTERS, [*"the c", {"u": 0.99, "a": 0.01}, "t"])
    assert best(CTCDecoder(LETTERS, lm, alpha=0.1), logits) == "the cut"
    assert best(CTCDecoder(LETTERS, lm, alpha=0.1, lexicon=None), logits) == "the cut"
    assert best(CTCDecoder(LETTERS, lm, alpha=0.1, lexicon=True), logits) == "the cat"
    for model in (lm, None):
        for words in (["THE", "cat"], iter(["the cat"]), write(tmp_path / "w", ["the", "cat"])):
            assert best(CTCDecoder(LETTERS, model, alpha=0.1, lexicon=words), logits) == "the cat"
        assert best(CTCDecoder(LETTERS, model, lexicon=["the", "cut"]), logits) == "the cut"
    with pytest.raises(TorchknError, match="needs a model over words"):
        CTCDecoder(LETTERS, lexicon=True)


def test_a_listed_word_in_another_case_keeps_its_probability(tmp_path):
    unigrams = ["-0.5\t<unk>", "-99\t<s>", "-1\t</s>", "-3\tab"]
    lines = ["\\data\\", "ngram 1=4", "", "\\1-grams:", *unigrams, "", "\\end\\"]
    decoder = CTCDecoder(AB, write(tmp_path / "m.arpa", lines), alpha=1, lexicon=["AB"])
    assert decoder(spoken(AB, "ab"))[0].score == approx(-4 * math.log(10))


@pytest.mark.parametrize("beam", [1, 4, 100])
def test_a_closed_lexicon_gives_only_its_words_whatever_is_heard(lm, beam):
    heard = [noisy("quiz the jumpy cat vexing", seed, clarity=4 + seed) for seed in range(12)]
    for found in CTCDecoder(LETTERS, lm, lexicon=True, beam=beam)(heard):
        assert math.isfinite(found.score)
        assert all(word in lm.vocab for word in found.text.split())


@pytest.mark.parametrize("alphabet", ["letters", "sentencepiece", "closing"])
def test_each_whole_phrase_earns_its_weight_and_nothing_else_does(alphabet):
    labels, writes, _ = ALPHABETS[alphabet]
    logits = random_logits(7, len(writes))
    hotwords = {"a b": 2.0, "b": 0.5, "A B A": 3.0, "ab": -1.0, "a a": 1.5, "abba ab": 9.0}
    expected = all_texts(logits, writes)
    for text, (phrase, weight) in itertools.product(expected, hotwords.items()):
        words, wanted = text.split(), phrase.lower().split()
        starts = [k for k in range(len(words)) if words[k : k + len(wanted)] == wanted]
        expected[text] += weight * len(starts)
    assert every_score(labels, logits, hotwords=hotwords) == approx(expected)


def test_hotwords_change_with_each_call_and_need_not_be_in_the_model(lm, tmp_path):
    logits = spoken(LETTERS, misheard("the ", "k", "c", "at sat"))
    file = write(tmp_path / "hot.txt", ["dog", "Kat sat\t12"])
    for lexicon in (False, True):
        decoder = CTCDecoder(LETTERS, lm, hotword_weight=8, lexicon=lexicon)
        for hotwords in (["kat"], "kat", {"the kat": 9}, [("kat", 9)], file):
            assert best(decoder, logits, hotwords=hotwords) == "the kat sat"
            assert best(decoder, logits) == "the cat sat"
        for hotwords in (["kat sits"], ["kats"], ["ka"], {"kat": 0.1}, [], [""]):
            assert decoder(logits, hotwords=hotwords) == decoder(logits)
    with pytest.raises(TorchknError, match="weight 'nan'"):
        decoder(logits, hotwords={"kat": math.nan})


@pytest.mark.parametrize("space", ["  ", "\xa0", "\u202f", "\u2009", "\u3000"])
def test_any_space_separates_the_words_of_a_hotword(space):
    logits = spoken(LETTERS, misheard("ne", "w", "t", " york"))
    (found,) = CTCDecoder(LETTERS)(logits, hotwords={f"new{space}york": 8})
    assert found.text == "new york" and found.score - found.acoustic_score == approx(8)


@pytest.mark.parametrize(
    ("hotwords", "message"),
    [
        (["cat", "café", "r2d2", "東京"], "'r2d2', or 1 more$"),
        (["the cat 10"], "a tab goes before"),
    ],
)
def test_hotwords_that_cannot_be_spelled_get_a_warning(hotwords, message):
    with pytest.warns(TorchknWarning, match=message):
        CTCDecoder(LETTERS)(spoken(LETTERS, CAT), hotwords=hotwords)


def test_a_boost_is_lent_early_and_taken_back():
    decoder = CTCDecoder(LETTERS, beam=2)
    stream = decoder.stream(hotwords={"new york": 8})
    lent = stream.feed(spoken(LETTERS, misheard("ne", "w", "t", " yor"))).partial()
    assert lent.text == "new yor" and lent.score > 5
    ended = stream.feed(spoken(LETTERS, "e")).finish()
    assert ended.score == approx(ended.acoustic_score)


# Results


def test_words_have_their_frames_and_confidence():
    said = ["", "", "h", "h", {"i": 0.7, "o": 0.3}, "", "", " ", " ", "", "a", "a", "a", "", " "]
    (found,) = CTCDecoder(LETTERS)(spoken(LETTERS, said)[::2])
    assert [(w.text, w.start, w.end) for w in found.words] == [("hi", 2, 5), ("a", 10, 13)]
    assert [w.confidence for w in found.words] == approx([0.7, 1.0])
    assert found.acoustic_score == approx(math.log(0.7))


def test_the_frames_of_subwords_and_of_mixed_scripts():
    labels = ["", "▁to", "day", "▁a▁b", "北", "京", "ok"]
    (found,) = CTCDecoder(labels)(spoken(labels, labels[1:]))
    assert found.text == "today a b北京ok"
    assert [(w.text, w.start, w.end) for w in found.words] == [
        ("today", 0, 3), ("a", 4, 5), ("b", 4, 5), ("北", 6, 7), ("京", 8, 9), ("ok", 10, 11),
    ]  # fmt: skip


def test_words_follow_each_other_in_noise(lm):
    heard = [noisy(line, seed) for seed, line in enumerate(CORPUS)]
    for logits, found in zip(heard, CTCDecoder(LETTERS, lm)(heard, nbest=5), strict=True):
        for each in found.nbest:
            assert [word.text for word in each.words] == each.text.split()
            edges = [0, *(at for word in each.words for at in (word.start, word.end)), len(logits)]
            assert edges == sorted(edges)
            assert all(w.end - w.start >= len(w.text) and 0 < w.confidence <= 1 for w in each.words)


def test_rescore_reads_the_nbest_lists(lm):
    found = CTCDecoder(LETTERS)([spoken(LETTERS, CAT)] * 2, nbest=5)
    assert [each.text for each in found[0].nbest] == ["the cut sat", "the cat sat"]
    for lists in (found, {"a": found[0], "b": found[1].nbest}):
        assert list(torchkn.rescore(lists, lm).best.values()) == ["the cat sat"] * 2


def test_the_model_lowers_the_errors_on_real_speech(shared):
    jiwer, folder = pytest.importorskip("jiwer"), shared / "data/speech/earnings"
    logits = pytest.importorskip("safetensors.numpy").load_file(folder / "logits.safetensors")
    lines = (folder / "reference.txt").read_text().lower().splitlines()
    ids, references = zip(*(line.split(" ", 1) for line in lines), strict=True)
    lm = torchkn.train(folder / "train.txt.xz", 3)

    def errors(model):
        found = CTCDecoder(folder / "vocab.json", model)([logits[each] for each in ids])
        return jiwer.wer(list(references), [each.text.lower() for each in found])

    assert errors(lm) < 0.35 < 0.44 < errors(None)


# Streams, batches and threads


@pytest.mark.parametrize("options", [{}, {"nbest": 5}, {"hotwords": ["the log", "fush"]}])
@pytest.mark.parametrize("lexicon", [False, True])
def test_a_stream_ends_as_the_offline_search_does(lm, options, lexicon):
    decoder, rng = CTCDecoder(LETTERS, lm, lexicon=lexicon), np.random.default_rng(0)
    logits = np.concatenate([noisy(" ".join(CORPUS * 3), 0), spoken(LETTERS, ["", "", *" a"])])
    (offline,), stream = decoder(logits, **options), decoder.stream(**options)
    for chunks in (1, 40, len(logits)):  # some are empty; and a finished stream starts again
        for chunk in np.split(logits, np.sort(rng.integers(0, len(logits), chunks - 1))):
            so_far = stream.feed(chunk).text
        assert so_far[:200] == offline.text[:200]
        assert stream.finish().nbest == offline.nbest


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_stream_takes_nothing_from_a_chunk_that_it_refuses(value, lm):
    decoder, logits = CTCDecoder(LETTERS, lm), spoken(LETTERS, CAT)
    stream, broken = decoder.stream().feed(logits[:4]), logits.copy()
    broken[15, 3] = value
    with pytest.raises(TorchknError, match="frame 15 are NaN"):
        stream.feed(broken[4:])
    assert stream.feed(logits[4:]).finish() == decoder(logits)[0]


@pytest.mark.parametrize("kind", [np.asarray, torch.from_numpy])
def test_the_padding_of_transformers_is_not_speech(kind, lm):
    decoder, rows = CTCDecoder(LETTERS, lm), [spoken(LETTERS, each) for each in (CAT, "a", "")]
    padded = [np.pad(each, [(0, 22 - len(each)), (0, 0)], constant_values=-100) for each in rows]
    batch, expected = kind(np.stack(padded)), decoder(rows)
    assert decoder(batch) == decoder(list(batch)) == decoder(batch, [22] * 3) == expected
    assert decoder.stream().feed(batch[1]).finish() == expected[1]


def test_a_long_stream_needs_memory_only_for_its_text(lm):
    stream, chunk = CTCDecoder(LETTERS, lm).stream(), noisy(" ".join(CORPUS) + " ", 1, clarity=8)
    stream.feed(np.tile(chunk, (20, 1)))
    tracemalloc.start()
    for _ in range(700):  # an hour, at 50 frames a second
        stream.feed(chunk)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    found = stream.finish()
    assert found.words[-1].end > 180_000 and math.isfinite(found.score)
    assert held < 70 * len(found.text)


def test_results_do_not_depend_on_threads_batches_or_pickling(lm, monkeypatch, tmp_path):
    heard = [noisy(" ".join(CORPUS[: 1 + seed % 6]), seed) for seed in range(60)]
    heard.append(np.zeros((9, len(LETTERS)), np.float32))  # nothing but ties
    decoder = CTCDecoder(LETTERS, lm, beam=20)
    alone = [decoder(each, nbest=3)[0].nbest for each in heard]
    padded = torch.nn.utils.rnn.pad_sequence(list(map(torch.tensor, heard)), True, math.nan)
    for count in (1, 3):
        monkeypatch.setattr(threads, "_chosen", count)
        found = decoder(padded, torch.tensor(list(map(len, heard))), nbest=3)
        assert [each.nbest for each in found] == alone
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda each: decoder(each, nbest=3)[0].nbest, heard)) == alone
    for source in (lm, saved(lm, tmp_path / "m.safetensors")):
        copy = pickle.loads(pickle.dumps(CTCDecoder(LETTERS, source, beam=20)))
        assert [each.nbest for each in copy(heard, nbest=3)] == alone
    assert pickle.loads(pickle.dumps(found[0])).nbest == alone[0]


def test_settings_may_change_between_calls(lm):
    decoder, logits = CTCDecoder(LETTERS, lm), spoken(LETTERS, CAT)
    assert best(decoder, logits) == "the cat sat"
    decoder.alpha = 0
    assert best(decoder, logits) == "the cut sat"


# Logits


def test_every_float_type_and_layout(lm):
    decoder = CTCDecoder(LETTERS, lm)
    logits = torch.tensor(noisy(CORPUS[0], 2)).to(torch.float8_e4m3fn)  # exact in all the others
    array = logits.float().numpy()
    frozen = array.copy()
    frozen.flags.writeable = False
    forms = [logits.to(kind) for kind in (logits.dtype, torch.half, torch.bfloat16, torch.double)]
    forms += [array.astype(kind) for kind in ("f2", "f8", ">f4", np.longdouble)]
    forms += [np.asfortranarray(array), frozen, array.tolist(), logits.float().requires_grad_()]
    assert [decoder(each) for each in forms] == [decoder(array)] * len(forms)


@pytest.mark.filterwarnings("error")
def test_logits_log_probabilities_and_probabilities_agree(lm):
    decoder, logits = CTCDecoder(LETTERS, lm), torch.tensor(noisy(CORPUS[0], 2))
    logits[:, -1] = -math.inf
    (expected,) = decoder(logits)
    masked = logits.double().nan_to_num().numpy()
    chances = logits.softmax(-1)
    for form in (logits + 100, logits.log_softmax(-1), masked, chances, chances.numpy()):
        (found,) = decoder(form)
        assert (found.text, found.score) == (expected.text, pytest.approx(expected.score, abs=1e-3))


@pytest.mark.parametrize("threshold", [-3.0, -0.01])
def test_labels_selected_on_a_device_give_the_same_result(lm, threshold):
    labels = [*LETTERS, *(f"x{k}" for k in range(300))]
    decoder = CTCDecoder(labels, lm, label_threshold=threshold)
    logits = torch.tensor(noisy(CORPUS[0], 3, labels, clarity=8))
    values, ids = frames.select_on_device(logits, threshold)
    assert values.shape[1] <= 21
    search = UtteranceSearch(decoder._table, *decoder._settings(decoder._prepared(None), 3)[:2])
    search.feed(values.numpy(), ids.numpy())
    found, expected = search.results(3, final=True), decoder(logits, nbest=3)[0].nbest
    assert [each.text for each in found] == [each.text for each in expected]
    assert found[0].score == pytest.approx(expected[0].score, abs=0.01)
    logits[4, 7] = math.nan
    search.reset()
    with pytest.raises(TorchknError, match="frame 4 are NaN"):
        search.feed(*(each.numpy() for each in frames.select_on_device(logits, threshold)))


def test_no_frames_give_no_text(lm):
    decoder, nothing = CTCDecoder(LETTERS, lm), np.zeros((0, len(LETTERS)))
    found = [*decoder(nothing), *decoder(spoken(LETTERS, "a"), [0]), decoder.stream().finish()]
    assert [(each.text, each.words) for each in found] == [("", [])] * 3
    assert found[0].score == approx(0.5 * float(lm.score([""])))
    assert decoder([]) == decoder(np.zeros((0, 5, len(LETTERS)))) == []


@pytest.mark.parametrize("value", [math.nan, -math.nan, math.inf])
@pytest.mark.parametrize("column", [0, 9, slice(None)])
def test_nan_is_refused(value, column):
    logits = np.stack([spoken(LETTERS, "abc")] * 2)
    logits[1, 3, column] = value
    with pytest.raises(TorchknError, match="utterance 1: the logits of frame 3 are NaN"):
        CTCDecoder(LETTERS)(logits)


@pytest.mark.parametrize(
    ("logits", "lengths", "message"),
    [
        (np.zeros((3, 5)), None, "5 columns, but there are 4 labels"),
        (np.zeros((3, 3)), None, "3 columns, but there are 4 labels"),
        (np.zeros(4), None, "must have the shape"),
        ([np.zeros(4)], None, r"shape \[frames, labels\], not \[4\]"),
        ([[0.0] * 4, [0.0]], None, "not all of one width"),
        ({"a": np.zeros((3, 4))}, None, "not a dict"),
        (np.zeros((3, 4), int), None, "must be floats"),
        (np.full((3, 4), -math.inf), None, "NaN or infinite"),
        (np.zeros((2, 3, 4)), [3], "2 whole numbers"),
        (np.zeros((2, 3, 4)), [1.0, 0.5], "2 whole numbers"),
        (np.zeros((2, 3, 4)), [3, 4], "4 is outside 0 to 3"),
    ],
)
def test_bad_logits_are_refused(logits, lengths, message):
    with pytest.raises(TorchknError, match=message):
        CTCDecoder(AB)(logits, lengths)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": math.nan}, "alpha must"),
        ({"oov_penalty": math.inf}, "penalty"),
        ({"beam": 0}, "beam must"),
        ({"beam_threshold": -1}, "beam_threshold must"),
        ({"blank": "?"}, "not among the labels"),
        ({"blank": 9}, "outside the 4 labels"),
        ({"labels": []}, "labels must be"),
        ({"labels": {"a": 0, "b": 0}}, "same id"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(TorchknError, match=message):
        CTCDecoder(**{"labels": AB} | options)


def test_labels_that_cannot_spell_the_models_words(lm):
    with pytest.raises(TorchknError, match="cannot spell any word"):
        CTCDecoder(["", *" котспи"], lm)
    with pytest.warns(
        TorchknWarning, match=r"cannot spell \d+% of the model's text, such as 'the'"
    ):
        CTCDecoder([each for each in LETTERS if each not in ("h", "o")], lm)
