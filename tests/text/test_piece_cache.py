"""The cache of words must give exactly the ids that the tokenizer gives."""

import io
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import ROOT

from torchkn.text.pieces import cache as piece_cache
from torchkn.text.pieces.splitter import Splitter
from torchkn.text.subwords import open_tokenizer
from torchkn.text.vocabulary import MARKERS, vocabulary_of

WORDS = (ROOT / "examples/corpus.txt").read_text().split()
RUNS = [mark * size for mark in "0.-o" for size in range(1, 8)]
ODD = [
    *"\t\r\x0b\x0c\x00\x1f\x85\xa0\xa8\u0301\u200b\u200d\u2028\u3000\ufeff\ufffd▁ĠΣİﬁﷺ日本語😀é'\"(,1",
    *(" ", "  ", "'s", "<s>", "<unk>", "<tag>", "Word", "слово", "x" * 120),
]
LLAMA3 = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}|"
    r" ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)


def make_lines(seed, count, oddness, longest=12):
    rng = random.Random(seed)

    def word():
        parts = [rng.choice(WORDS), *rng.choices(RUNS, k=rng.random() < 0.3)]
        while rng.random() < oddness:
            parts = rng.sample([*parts, rng.choice(ODD)], len(parts) + (rng.random() < 0.7))
        return "".join(parts)

    return [" ".join(word() for _ in range(rng.randint(0, longest))) for _ in range(count)]


def sentencepiece(**options):
    library, model = pytest.importorskip("sentencepiece"), io.BytesIO()
    library.SentencePieceTrainer.train(
        sentence_iterator=iter([*make_lines(0, 600, 0), *["é 1, Word's  (слово)"] * 9]),
        model_writer=model,
        vocab_size=420,
        hard_vocab_limit=False,
        num_threads=1,
        minloglevel=2,
        **options,
    )
    return library.SentencePieceProcessor(model_proto=model.getvalue())


def huggingface(design):
    library = pytest.importorskip("tokenizers")
    models, cut, change = library.models, library.pre_tokenizers, library.normalizers
    llama3 = cut.Split(library.Regex(LLAMA3), "isolated")
    spaces = change.Sequence([change.Prepend("▁"), change.Replace(" ", "▁")])
    bpe = models.BPE(unk_token="<unk>", fuse_unk=True)
    model, normaliser, pre_tokenizer = {
        "gpt2": (bpe, None, cut.ByteLevel(False)),
        "roberta": (bpe, change.NFKC(), cut.ByteLevel(True)),
        "whisper": (bpe, None, cut.ByteLevel(False)),
        "llama3": (
            bpe,
            change.NFC(),
            cut.Sequence([llama3, cut.ByteLevel(False, use_regex=False)]),
        ),
        "llama2": (bpe, spaces, cut.Metaspace(prepend_scheme="never")),
        "bert": (
            models.WordPiece(unk_token="<unk>"),
            change.BertNormalizer(),
            cut.BertPreTokenizer(),
        ),
        "t5": (models.Unigram(), change.NFKC(), cut.Metaspace()),
        "phrases": (bpe, None, cut.ByteLevel(False, use_regex=False)),
    }[design]
    tokenizer = library.Tokenizer(model)
    tokenizer.normalizer, tokenizer.pre_tokenizer = normaliser, pre_tokenizer
    trainer = model.get_trainer()
    if design == "t5":
        trainer = library.trainers.UnigramTrainer(unk_token="<unk>")
    trainer.vocab_size, trainer.special_tokens, trainer.show_progress = 500, list(MARKERS), False
    tokenizer.train_from_iterator(make_lines(0, 600, 0.05), trainer)
    if design == "llama2":
        tokenizer.pre_tokenizer = None
    tokenizer.add_tokens([library.AddedToken("<tag>", lstrip=True, rstrip=True)])
    tokenizer.add_special_tokens(["<|startoftranscript|>"] * (design == "whisper"))
    return tokenizer


def splitter_of(tokenizer):
    return Splitter(*open_tokenizer(tokenizer), None, False)


def split(splitter, lines, eos=False):
    ids, offsets, _ = splitter("".join(f"{line}\n" for line in lines).encode(), False, eos)
    return [each.tolist() for each in np.split(ids, offsets[1:-1])]


def assert_same_ids(tokenizer, cached=True):
    splitter = splitter_of(tokenizer)
    assert (splitter.new_cache is not None) == cached
    for seed, oddness in enumerate([0, 0.03, 0.3, 0.6], 1):
        lines = make_lines(seed, 400, oddness) + make_lines(seed, 2, oddness, 3000)
        assert split(splitter, lines) == splitter.subwords.encode(lines)
    if cached:  # and ordinary lines do not go to the tokenizer
        data = "".join(f"{line}\n" for line in make_lines(9, 50, 0) if line).encode()
        assert not splitter.new_cache().split(data, -1).skipped.any()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"normalization_rule_name": "identity"},
        {"normalization_rule_name": "nfkc_cf", "user_defined_symbols": ["<tag>"]},
        {"byte_fallback": True},
        {"model_type": "bpe"},
        {"model_type": "bpe", "normalization_rule_name": "nfkc", "byte_fallback": True},
        {"model_type": "bpe", "remove_extra_whitespaces": False},
        {"model_type": "bpe", "add_dummy_prefix": False},
    ],
    ids=str,
)
def test_sentencepiece(options):
    assert_same_ids(sentencepiece(**options))


@pytest.mark.parametrize("design", ["gpt2", "roberta", "whisper", "llama3", "llama2", "bert", "t5"])
def test_huggingface(design):
    assert_same_ids(huggingface(design))


def test_tokenizers_that_join_words_get_no_cache():
    assert_same_ids(huggingface("phrases"), cached=False)
    assert_same_ids(sentencepiece(split_by_whitespace=False, model_type="bpe"), cached=False)
    assert_same_ids(sentencepiece(treat_whitespace_as_suffix=True), cached=False)


def test_ties_fall_as_they_do_in_a_long_line():
    tokenizer = sentencepiece()
    line = " ".join(make_lines(1, 6000, 0) + [f"x{'0' * size}" for size in range(30)] * 40)
    alone = [each for word in tokenizer.encode(line.split()) for each in word]
    assert split(splitter_of(tokenizer), [line]) == [tokenizer.encode(line)] != [alone]


def test_unknown_pieces_are_looked_up_by_their_text():
    lines = make_lines(1, 500, 0.4)
    for tokenizer in (sentencepiece(), sentencepiece(model_type="bpe")):
        pieces = [tokenizer.encode(line, out_type=str) if line.strip() else [] for line in lines]
        words = list(dict.fromkeys([*MARKERS, *(w for line in pieces[:250] for w in line)]))
        index = {word: k for k, word in enumerate(words) if k >= len(MARKERS)}
        subwords, tokens = open_tokenizer(tokenizer)
        token_ids = np.array([index.get(each, 0) for each in tokens], np.int32)
        splitter = Splitter(subwords, vocabulary_of(words), token_ids, True)
        expected = [[*(index.get(piece, 0) for piece in line), 2] for line in pieces]
        assert "日" in index and split(splitter, lines, True) == expected
        assert [split(splitter, [line], True)[0] for line in lines[::5]] == expected[::5]


def test_the_cache_is_bounded_and_serves_threads(monkeypatch):
    monkeypatch.setattr(piece_cache, "WORD_LIMIT", 300)
    splitter = splitter_of(tokenizer := sentencepiece())
    blocks = [make_lines(seed, 60, 0.1) for seed in range(24)]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda lines: split(splitter, lines), blocks))
    assert found == [splitter.subwords.encode(lines) for lines in blocks]
    assert 0 < max(cache.lexicon.count for cache in splitter._idle) < 300 + 60 * 12
    data = b"call \xff my\xe2\x96 aunt\n" * 100
    expected = tokenizer.encode("call \ufffd my\ufffd aunt") * 100
    assert splitter(data, True, False).ids.tolist() == expected
