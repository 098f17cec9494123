"""Label files as toolkits write them, and the description that is settled from them."""

import json
import pickle
import unicodedata

import numpy as np
import pytest
import torch
from speech import CORPUS, LETTERS, spoken
from support import write

import torchkn
from torchkn import CTCDecoder, TorchknError, TorchknWarning
from torchkn.tasks.decode.labels.description import Labels
from torchkn.tasks.decode.labels.tokens import tokens_of

pytestmark = pytest.mark.filterwarnings("error:(?!the .* of order):torchkn.TorchknWarning")
ABC = [*"abc"]


def heard(columns, width, blank):
    """Logits in which each of these columns takes a frame, and the blank follows it."""
    return spoken(list(range(width)), columns, blank)


def text_of(labels, logits, **options):
    return CTCDecoder(labels, **options)(logits)[0].text


def numbered(names, first=0, form="{name} {id}"):
    return [form.format(name=name, id=k) for k, name in enumerate(names, first)]


def arrows(names, *settings):
    rows = [f"{name!r} => {k}" for k, name in enumerate(names)]
    return [*reversed(rows), "=" * 16, "'starting_index' => 0", *settings]


# The file, and what the acoustic model's columns are: "~" is the blank and "?" is never heard.
FILES = {
    "deepspeech": (["# The labels.", " ", "a", "#x", "b", "\\#", "c", "# End."], " ab?c~"),
    "icefall": (numbered(["<blk>", "<unk>", "▁", *ABC, "#0", "#1"]), "~? abc"),
    "graph without a blank": (numbered(["|", *ABC, "#0"]), " abc~"),
    "kaldi": (numbered(["<eps>", "<blk>", "<space>", *ABC, "<unk>", "#0"]), "~ abc?"),
    "sherpa-onnx": (numbered([" ", *ABC, "<blk>"]), " abc~"),
    "sherpa-onnx, trimmed": ([" 0", *numbered([*ABC, "<blk>"], 1)], " abc~"),
    "pylaia": (numbered(["<ctc>", *ABC, "|", "<space>"]), "~abc? "),
    "espnet units": (numbered(["<unk>", "<space>", *ABC], 1), "~? abc?"),
    "eesen": (numbered(["<SPACE>", *ABC], 1), "~ abc"),
    "ids from 1": (numbered(["|", *ABC, "<blank>"], 1), " abc~"),
    "falling ids": (numbered(["<blank>", "|", *ABC])[::-1], "~ abc"),
    "fairseq": (["| 900", "a 80", "b 80", "c 3"], "~??? abc"),
    "fairseq, made-up counts": (["a 1", "b 1", "c 1", "| 1"], "~???abc "),
    "speechbrain": (arrows(["'", "-", " ", *ABC], "'blank_label' => '-'"), "?~ abc"),
    "speechbrain's pieces": (["<unk>\t0", "▁\t-1.5", "a\t-2", "b\t-3", "c\t-4"], "~ abc"),
    "nemo's pieces": (["<unk>", "<pad>", "▁", *ABC], "?? abc~"),
    "blank left out first": ([*ABC, "|"], "~abc "),
    "unnamed blank": ([*ABC, "*", "|"], "abc~ "),
    "underscore for a space": (["<blank>", "a", "_", "b", "c"], "~a bc"),
    "id first": (numbered(["<blank>", "|", *ABC], form="{id}\t{name}"), "~ abc"),
    "commas": (numbered(["<blank>", '" "', '","', *ABC], form="{name},{id}"), "~ ?abc"),
    "remarks and a hash": (["# label id", *numbered(["<blk>", "#", "|", *ABC]), " "], "~? abc"),
    "brace first": (["{", '"', "|", *ABC], "?? abc~"),
    "ids to labels.json": ([json.dumps(dict(enumerate(["[PAD]", "|", *ABC])))], "~ abc"),
    "nemo.yaml": (["decoder:", "  vocabulary: [' ', a, b, c, n, 1]"], " abc??~"),
    "espnet.yaml": (["token_list:", *(f"- {x}" for x in ["<blank>", "<space>", *ABC])], "~ abc"),
}


@pytest.mark.parametrize("name", FILES)
def test_each_toolkits_file(name, tmp_path):
    if name.endswith(".yaml"):
        pytest.importorskip("yaml")
    lines, columns = FILES[name]
    path, said = write(tmp_path / name, lines), "abba cab c"
    logits = heard([columns.index(each) for each in said], len(columns), columns.index("~"))
    decoder = CTCDecoder(path)
    stream = decoder.stream()
    assert stream.feed(torch.from_numpy(logits)).finish().text == said
    assert decoder(logits)[0].text == pickle.loads(pickle.dumps(decoder))(logits)[0].text == said
    assert f"the blank is {columns.index('~')}" in decoder.description


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([], "labels: there are no labels"),
        (['{"a": 0, "b": 1.5}'], "labels: .* whole number, and that of 'b'"),
        (["a", "b 1", "c"], "labels:2: each line must be one label"),
        (["a 0", "b", "c 2"], "labels:2: each line must be a label and its id"),
        (["a 0", "b 1", "c 1"], "labels:3: two labels have the same id"),
        (["'a' => 0", "b => 1"], "labels:2: each line must be a quoted label"),
        (["<pad>", "|", "a", "   "], "labels:4: this line has only spaces"),
        (["<pad>", " ", "a", " "], "labels:4: this line has only spaces"),
        (["<pad>", " ", "|", "a", "<unk>"], "labels:2 is a space, and counts as a label"),
        (["<pad>", "|", "", "a", "<unk>"], "labels:3 is empty, and counts as a label"),
        (["|", *ABC], "name it with --blank"),
        (["<blank>", "|", "a"], "give --blank 3"),
        (["<blank>", "|", *"abcdef"], "4 columns, but there are 8 labels in .*give --labels"),
    ],
)
def test_a_bad_file_is_refused_with_its_line_or_a_flag(lines, message, tmp_path):
    with pytest.raises(TorchknError, match=message):
        CTCDecoder(write(tmp_path / "labels", lines))(np.zeros((9, 4)))


@pytest.mark.parametrize(
    ("said", "text", "boundary"),
    [
        ("we_ wal ked_", "we walked", "end:_"),
        ("_we _wal ked", "we walked", "start:_"),
        ("we▁ wal ked▁", "we walked", "end:▁"),
        ("we_EOW wal ked_EOW", "we walked", "end:_EOW"),
        ("we wal@@ ked", "we walked", "join-right:@@"),
        ("我 们 wal@@ ked on 路", "我们walked on 路", "join-right:@@"),
        ("我@@ 们 走", "我们 走", "join-right:@@"),
        ("WE ĠWAL KED", "WE WALKED", "bytes"),
        ("W IY1 W AO1 K T", "W IY1 W AO1 K T", "each"),
        ("我 们 走", "我们走", "none"),
    ],
)
def test_the_word_boundary_is_found_or_given(said, text, boundary):
    labels = ["<blank>", *sorted(set(said.split()))]
    logits = spoken(labels, said.split())
    assert text_of(labels, logits) == text_of(labels, logits, word_boundary=boundary) == text


@pytest.mark.parametrize(
    ("said", "warning", "boundary"),
    [
        ("w e # w a l k e d # o n", "full of '#'", "delimiter:#"),
        ("we wal+ ke+ d on", r"full of '\+'", "join-right:+"),
        (" ".join("we0walked0on0" * 4), "glued", "delimiter:0"),
    ],
)
def test_a_wrong_guess_warns_once_and_can_be_overruled(said, warning, boundary):
    labels = ["<blank>", *sorted(set(said.split()))]
    logits, decoder = spoken(labels, said.split()), CTCDecoder(labels)
    with pytest.warns(TorchknWarning, match=f"{warning}.*--word-boundary"):
        decoder(logits)
    decoder(logits)
    assert text_of(labels, logits, word_boundary=boundary).startswith("we walked on")


def test_labels_in_the_wrong_order_are_noticed_by_the_model():
    lm, logits = torchkn.train(CORPUS, 2), spoken(LETTERS, " ".join(CORPUS))
    assert text_of([each.upper() for each in LETTERS], logits, lm=lm) == " ".join(CORPUS).upper()
    with pytest.warns(TorchknWarning, match="model lacks .* words.*order of --labels"):
        text_of([*LETTERS[:2], *LETTERS[:1:-1]], logits, lm=lm)


def test_a_letter_that_acts_as_the_blank_is_noticed():
    labels = ["<pad>", "|", *ABC, "x"]
    logits = spoken(labels, "ab|c|ba|a", 5)
    with pytest.warns(TorchknWarning, match="'x' wins 50% .* --blank 5"):
        text_of(labels, logits)
    assert text_of(labels, logits, blank="x") == "ab c ba a"


@pytest.mark.parametrize(("blank", "columns"), [(0, [1, 2]), (1, [0, 2]), (-1, [0, 1])])
def test_a_given_blank_may_be_a_column_that_the_labels_lack(blank, columns):
    assert text_of([*ABC, "|"], heard(columns, 5, blank % 5), blank=blank) == "ab"


def test_unclear_logits_settle_only_the_width_and_it_stays_settled():
    decoder = CTCDecoder(["<pad>", "|", *ABC])
    decoder(np.zeros((50, 6)))
    assert "the blank is 5 (by the logits' width)" in decoder.description
    with pytest.raises(TorchknError, match="5 columns"):
        decoder(np.zeros((50, 5)))


def test_an_interrupt_while_the_blank_moves_leaves_a_whole_decoder(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    decoder, logits = CTCDecoder([*ABC, "|"]), heard([1, 2, 4, 3], 5, 0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("torchkn.tasks.decode.search.base.Speller", interrupt)
        decoder(logits)
    assert decoder(logits)[0].text == "ab c"


def test_fusion_reads_a_tokenizers_marks_in_the_same_way():
    tokenizers = pytest.importorskip("tokenizers")
    ids = {"<unk>": 0, "wal@@": 1, "ked": 2, "we": 3}
    tokens = tokens_of(tokenizers.Tokenizer(tokenizers.models.WordLevel(ids, "<unk>")))
    assert tokens.labels.texts == [b"", b"wal", b"ked ", b"we "]


def as_icefall_spells(text):
    stable = (
        chr(k) for k in range(0x100, 0x200) if unicodedata.normalize("NFKC", chr(k)) == chr(k)
    )
    letters = [chr(byte) if 32 <= byte < 127 else next(stable) for byte in range(256)]
    return "".join(letters[byte] for byte in text.encode())


def test_icefalls_byte_level_pieces_write_the_text_that_they_spell(tmp_path):
    pieces, path = pytest.importorskip("sentencepiece"), tmp_path / "bbpe.model"
    assert as_icefall_spells("明 天") == "ƍĻį ƌŊŏ"  # as in icefall's own table
    corpus = [" ".join(map(chr, range(first, first + 16))) for first in range(0x4E00, 0x4F00, 16)]
    corpus += ["明 天 买 火 车 票 货", "で す", "OPEN IT", "привет мир", "안녕 친구"] * 9
    with open(path, "wb") as file:
        pieces.SentencePieceTrainer.train(
            sentence_iterator=map(as_icefall_spells, corpus),
            model_writer=file,
            model_type="bpe",
            vocab_size=150,
            character_coverage=1,
            minloglevel=2,
        )
    tokenizer = pieces.SentencePieceProcessor(model_file=str(path))

    def logits(text):
        return heard(tokenizer.encode(as_icefall_spells(text)), 151, 150)

    for said, text in [("明 天 で す OPEN IT", "明天です OPEN IT"), ("привет 안녕 친구",) * 2]:
        assert text_of(path, logits(said)) == text
        assert text_of(path, logits(said), word_boundary="byte-bpe") == text
    decoder, said = CTCDecoder(path), logits("买 火 车 票")
    assert [word.text for word in decoder(said)[0].words] == [*"买火车票"]
    assert decoder(said, hotwords={"火车票": 7})[0].score == pytest.approx(
        decoder(said)[0].score + 7
    )


def test_latvian_is_not_taken_for_bytes():
    labels = ["<blk>", "▁", "▁ķ", *"irsis", *"āčēģīķļņšūžĀČĒĢĪĶĻŅŠŪŽ"]
    assert text_of(labels, spoken(labels, ["▁ķ", *"iršā"])) == "ķiršā"


@pytest.mark.parametrize("kind", ["every byte", "a few bytes", "only its names", "ByT5"])
def test_a_tokenizer_of_single_bytes_is_not_taken_for_letters(kind):
    library, said = pytest.importorskip("tokenizers"), "a café|bar"
    if kind == "ByT5":
        tokenizer = pytest.importorskip("transformers").ByT5Tokenizer()
        ids = tokenizer.encode(said, add_special_tokens=False)
    else:
        split = library.pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
        names = set(split.pre_tokenize_str(said)[0][0]) if "few" in kind else split.alphabet()
        tokenizer = library.Tokenizer(library.models.BPE({x: k for k, x in enumerate(names)}, []))
        tokenizer.pre_tokenizer = split
        if kind != "only its names":
            tokenizer.decoder = library.decoders.ByteLevel()
        ids = tokenizer.encode(said).ids
    assert b"".join(tokens_of(tokenizer).labels.texts[k] for k in ids).decode() == said
    boost = torchkn.PhraseBoost({"café": 4.0}, tokenizer)
    state, total = boost.start(1), 0.0
    for token in [*ids[:7], ids[1]]:  # "a café "
        total += float(boost.score(state)[0, token])
        state = boost.advance(state, torch.tensor([token]))
    assert total == pytest.approx(4)


def test_the_silent_labels_can_be_listed():
    labels = ["<blank>", "|", "a", "sil", "[noise]", "</s>"]
    logits = spoken(labels[:-1], ["a", "|", "sil", "|", "[noise]"])
    assert text_of(labels, logits) == "a sil"
    assert text_of(labels, logits, silent=["sil"]) == "a [noise]"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"word_boundary": "|"}, "must be one of delimiter:MARK"),
        ({"word_boundary": "each:x"}, "must be one of"),
        ({"word_boundary": "end:@"}, "no label has the mark"),
        ({"silent": ["<x>"]}, "'<x>' is not among the labels"),
    ],
)
def test_bad_choices_are_refused(options, message):
    with pytest.raises(TorchknError, match=message):
        CTCDecoder(LETTERS, **options)


@pytest.mark.parametrize(
    ("kind", "names", "settings"),
    [
        ("CTC", [*ABC, "|"], {}),
        ("CTC", [*ABC, "/", "-", "%"], {"pad_token": "%", "word_delimiter_token": "/"}),
        ("CTC", ["[PAD]", " ", *ABC], {"pad_token": "[PAD]"}),
        ("PhonemeCTC", ["<pad>", *ABC, "ʃ"], {"do_phonemize": False}),
    ],
)
def test_a_saved_tokenizer_writes_what_transformers_does(kind, names, settings, tmp_path):
    path = write(tmp_path / "vocab.json", [json.dumps({x: k for k, x in enumerate(names)})])
    make = getattr(pytest.importorskip("transformers"), f"Wav2Vec2{kind}Tokenizer")
    (tokenizer := make(path, **settings)).save_pretrained(tmp_path)
    blank = tokenizer.pad_token_id
    said = [k for k in range(len(names)) if k != blank] * 2
    logits = heard(said, len(names), blank)
    expected = tokenizer.decode(logits.argmax(1).tolist())
    for source in (tokenizer, tmp_path, path):
        assert text_of(source, logits) == expected


def test_a_sentencepiece_model_under_any_name(tmp_path):
    pieces, path = pytest.importorskip("sentencepiece"), tmp_path / "tokenizer.ckpt"
    with open(path, "wb") as file:
        options = {"model_writer": file, "vocab_size": 30, "minloglevel": 2}
        pieces.SentencePieceTrainer.train(sentence_iterator=iter(CORPUS), **options)
    said = pieces.SentencePieceProcessor(model_file=str(path)).encode(CORPUS[0])
    assert text_of(path, heard(said, 30, 0)) == text_of(path, heard(said, 31, 30)) == CORPUS[0]


def test_labels_that_were_pickled_without_a_description():
    decoder = CTCDecoder(LETTERS)
    state, old = decoder.__getstate__(), object.__new__(Labels)
    vars(old).update(names=LETTERS, texts=[each.encode() for each in LETTERS], blank=0)
    assert "_fitted" not in state
    (opened := object.__new__(CTCDecoder)).__setstate__(state | {"_labels": old})
    assert opened(spoken(LETTERS, "a cat"))[0].text == "a cat"
    assert opened.description == "29 labels; the blank is 0"
