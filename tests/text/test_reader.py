import bz2
import gzip
import lzma
import random
import unicodedata

import pytest

import torchkn
from torchkn.runtime.files import zstd
from torchkn.text import reader
from torchkn.text.encoder import fresh_lexicon
from torchkn.text.normaliser import Normaliser
from torchkn.text.words import split_words

CLEAN = "le café est prêt\nun café\nl'été est là\n"
SAVED = {
    "bom": b"\xef\xbb\xbf" + CLEAN.encode(),
    "joined boms": "".join(f"\ufeff{line}\n" for line in CLEAN.splitlines()).encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "blank lines": CLEAN.replace("\n", "\n \t\n\n").encode(),
    "no final newline": CLEAN.rstrip().encode(),
    "tabs": CLEAN.replace(" ", " \t").encode(),
    "markers": "".join(f"<s> {line} </s>\n" for line in CLEAN.splitlines()).encode(),
    "gz": gzip.compress(CLEAN.encode(), mtime=0),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zst": zstd().compress(CLEAN.encode()),
}


def trained_bytes(tmp_path, data, **options):
    (tmp_path / "text").write_bytes(data)
    torchkn.train(tmp_path / "text", 3, out=tmp_path / "model", **options)
    return (tmp_path / "model").read_bytes()


@pytest.mark.parametrize("form", SAVED)
def test_text_as_people_save_it_gives_the_clean_model(tmp_path, form):
    assert trained_bytes(tmp_path, SAVED[form]) == trained_bytes(tmp_path, CLEAN.encode())


def test_decomposed_accents_give_the_clean_scores():
    lines = CLEAN.splitlines()
    lm = torchkn.train([unicodedata.normalize("NFD", line) for line in lines], 3)
    clean = torchkn.train(lines, 3)
    assert lm.vocab == clean.vocab and lm.score(lines).equal(clean.score(lines))


def test_a_code_page_needs_its_name(tmp_path):
    data = ("plain\n" + CLEAN).encode("cp1252")
    with pytest.raises(torchkn.TorchknError, match=r"text:2: byte 0xe9 is not UTF-8.*--encoding"):
        trained_bytes(tmp_path, data)
    assert trained_bytes(tmp_path, data, encoding="cp1252") == trained_bytes(
        tmp_path, ("plain\n" + CLEAN).encode()
    )


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "no words"),
        (b" \n\n", "no words"),
        (SAVED["gz"][:-9], "cut short"),
        (SAVED["xz"][:-9], "cut short"),
        (SAVED["zst"][:-5], "cut short"),
        (b"PK\x03\x04rest", "zip archive"),
        (b"some text first\nthen a \x00 byte\n", ":2: a NUL byte"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, data, cause):
    with pytest.raises(torchkn.TorchknError, match=cause):
        trained_bytes(tmp_path, data)


def test_a_line_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "LINE_LIMIT", 1 << 20)
    with pytest.raises(torchkn.TorchknError, match=":2: the line is longer than the limit"):
        trained_bytes(tmp_path, b"a\n" + b"b " * (2 << 20))


@pytest.mark.parametrize("ends", [["\n", "\r\n", "\r\r\n"], ["\r"]])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_blocks_may_end_anywhere(tmp_path, encoding, ends):
    rng = random.Random(0)
    lines = ["".join(rng.choices("ab é😀", k=rng.randint(1, 9))) for _ in range(3000)]
    (tmp_path / "text").write_bytes(
        "".join(line + rng.choice(ends) for line in lines).encode(encoding)
    )
    blocks = list(reader.read_blocks(tmp_path / "text", size=7))
    assert b"".join(block.data for block in blocks).decode().split("\n")[:-1] == lines
    assert all(block.data.decode().split("\n")[0] == lines[block.line - 1] for block in blocks)


def lines_of(tmp_path, data, **options):
    (tmp_path / "text").write_bytes(data)
    return b"".join(block.data for block in reader.read_blocks(tmp_path / "text", **options))


@pytest.mark.parametrize("size", [3, 1 << 20])
def test_a_carriage_return_ends_lines_only_where_there_is_no_line_feed(tmp_path, size):
    long = b"a" * 5000
    assert lines_of(tmp_path, b"a\rb\nc\r\nd\r", size=size) == b"a b\nc\nd\n"
    assert lines_of(tmp_path, b"a\r" + long + b"\n", size=size) == b"a " + long + b"\n"
    assert lines_of(tmp_path, b"a\r" + long + b"\r\rb", size=size) == b"a\n" + long + b"\n\nb\n"
    assert lines_of(tmp_path, b"a\rb\n", size=size, raw=True) == b"a\rb\n"
    with pytest.warns(torchkn.TorchknWarning, match="carriage returns end no lines"):
        assert lines_of(tmp_path, b"a\rb\rc\rd\n", size=size) == b"a b c d\n"
    with pytest.raises(torchkn.TorchknError, match="text:3: byte 0xe9"):
        lines_of(tmp_path, b"a\rb\r\xe9 c\r", size=size)


def test_carriage_returns_stream_past_the_limit_of_a_line(tmp_path):
    options = {"size": 4096, "longest": 10_000}
    assert lines_of(tmp_path, b"a b\r" * 9000, **options) == b"a b\n" * 9000
    with pytest.raises(torchkn.TorchknError, match="use one kind of line end"):
        lines_of(tmp_path, b"a b\r" * 9000 + b"c\n", **options)


def test_zstd_with_a_long_window(tmp_path):
    packer = zstd().ZstdCompressor(options={zstd().CompressionParameter.window_log: 31})
    data = packer.compress(CLEAN.encode()) + packer.flush()
    with pytest.raises(zstd().ZstdError, match="too much memory"):
        zstd().decompress(data)
    assert lines_of(tmp_path, data) == CLEAN.encode()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zstd().compress])
def test_progress_adds_up_to_the_stored_size(tmp_path, pack):
    data, steps = pack(random.Random(0).randbytes(1_200_000).hex("\n", 8).encode()), []
    lines_of(tmp_path, data, size=1 << 16, advance=steps.append)
    assert sum(steps) == len(data) and 0 <= min(steps) <= max(steps) < len(data) / 2


def test_splitting_and_looking_up_agree_with_python():
    rng = random.Random(1)
    words = [
        bytes(
            rng.choices(b"ab\xc2\xa0\x85\x1c\x00", k=rng.choice([1, 2, 7, 8, 11, 12, 13, 40, 300]))
        )
        for _ in range(9000)
    ]
    words += [b"x" * 20 + bytes([65 + k]) + b"x" * 20 for k in range(20)]
    data = (
        b"".join(
            rng.choice(words) + rng.choice([b" ", b"\n", b"\t ", b"\n\n", b"\x0b\x0c\r"])
            for _ in range(30000)
        )
        + b"\n"
    )
    text, edges, ends = split_words(data)
    ids = {}
    assert fresh_lexicon().look_up(text, edges, grow=True).tolist() == [
        ids.setdefault(w, len(ids) + 3) for w in data.split()
    ]
    counts = [len(line.split()) for line in data.split(b"\n")[:-1]]
    assert [int(end) - int(start) for start, end in zip([0, *ends], ends, strict=False)] == counts


def test_only_ascii_white_space_separates():
    lm = torchkn.train(["a\xa0b c\u2028d e\x85f"], 2)
    assert list(lm.vocab)[3:] == ["a\xa0b", "c\u2028d", "e\x85f"]


def test_punctuation_is_stripped_around_words_only():
    cleaned = Normaliser(True, True)("<s> “Don’t,” said Émile — 3.14, 1,000! </s>\n".encode())
    assert cleaned.decode().split() == ["<s>", "don't", "said", "émile", "3.14", "1,000", "</s>"]


def test_text_settings_are_stored_and_applied(tmp_path):
    torchkn.train(["The cat, sat."], 2, lowercase=True, strip_punctuation=True).save(tmp_path / "m")
    lm = torchkn.load(tmp_path / "m")
    assert lm.encode(["THE cat; sat!"]).ids.tolist() == [3, 4, 5, 2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"vocab_size": 2}, ["b", "c"]),
        ({"min_count": 2}, ["b", "c", "d"]),
        ({"vocab": ["d", "z"]}, ["d", "z"]),
    ],
)
def test_open_vocabularies_train_unk_on_the_rest(options, words):
    text = ["a b c d", "b c d", "c b"]
    lm = torchkn.train(text, 2, **options)
    renamed = [" ".join(w if w in words else "<unk>" for w in line.split()) for line in text]
    assert list(lm.vocab)[3:] == words and lm.vocab.index("a") == lm.vocab.unk_id
    assert lm.score(text).tolist() == torchkn.train(renamed, 2, vocab=words).score(text).tolist()


def test_a_closed_vocabulary_refuses_unknown_words():
    with pytest.raises(
        torchkn.TorchknError, match="sentence:2: 'z' is not in the closed vocabulary"
    ):
        torchkn.train(["a b"], 2, closed_vocab=True).score(["a", "b z"])
    with pytest.raises(torchkn.TorchknError, match="'b' is not in the closed"):
        torchkn.train(["a b"], 2, closed_vocab=True, vocab=["a"])
    with pytest.raises(torchkn.TorchknError, match="the corpus has <unk>"):
        torchkn.train(["a <unk>"], 2, closed_vocab=True)
