"""`PhraseBoost`, and `ShallowFusion` with a model over words, on Whisper's tokens."""

import pickle
import random
import re

import pytest
import torch
from binaries import FOLDER, binary
from support import ROOT, assert_close, pretrained

import torchkn
from torchkn.tasks.decode.search.generate import words

WHISPER, WIDTH = "openai/whisper-tiny", 51865
START = "<|startoftranscript|><|en|><|transcribe|><|notimestamps|>"
PHRASES = {"new york": 3.0, "York": 1.0, "Risdon Graeme": 5.0, "cat": -2.0, "café": 4.0}


@pytest.fixture(scope="module")
def tokenizer():
    return pretrained("AutoTokenizer", WHISPER)


@pytest.fixture(scope="module")
def lm():
    return torchkn.train(ROOT / "examples/corpus.txt", 3)


def ids_of(tokenizer, *parts):
    return [k for part in parts for k in tokenizer.encode(part, add_special_tokens=False)]


def gain(processor, tokenizer, *parts, start=START):
    """All that is added on the way to a text whose tokens are each the likeliest."""
    row, total = ids_of(tokenizer, start), 0.0
    for token in [*ids_of(tokenizer, *parts), tokenizer.eos_token_id]:
        scores = torch.zeros(1, WIDTH)
        scores[0, token] = 1
        total += float(processor(torch.tensor([row]), scores)[0, token]) - 1
        row.append(token)
    return total


@pytest.mark.parametrize("seed", range(12))
def test_a_text_gains_the_weights_of_its_whole_phrases_in_any_tokens(seed, tokenizer):
    rng = random.Random(seed)
    parts = ["New York", "new yorker", "renew york,", "RISDON GRAEME's", "Risdon", '"cat"', "cats"]
    text = " " + " ".join(rng.sample([*parts, "Café.", "caf", "the"], 4))
    cuts = sorted(rng.sample(range(len(text)), 4))
    pieces = [text[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
    expected = sum(w * len(re.findall(rf"\b{p}\b", text, re.I)) for p, w in PHRASES.items())
    found = gain(torchkn.PhraseBoost(PHRASES, tokenizer), tokenizer, *pieces)
    assert found == pytest.approx(expected, abs=1e-4)


def test_a_boost_is_lent_early_and_stops_in_a_loop(tokenizer):
    boost = torchkn.PhraseBoost(["Risdon"], tokenizer, 6)
    added = boost(torch.tensor([ids_of(tokenizer, START)]), torch.zeros(1, WIDTH))[0]
    assert_close(
        added[ids_of(tokenizer, " R", " Ris", " the")], [6 * (1 / 6) ** 3, 6 * (3 / 6) ** 3, 0]
    )
    assert gain(boost, tokenizer, " Risdon" * 12) < 0 < gain(boost, tokenizer, " Risdon" * 3)
    assert gain(boost, tokenizer, "don", start=f"<|startofprev|> Ris{START}") == 0


@pytest.fixture(params=["boost", "fusion"])
def processor(request, tokenizer, lm):
    if request.param == "boost":
        return torchkn.PhraseBoost(PHRASES, tokenizer)
    return torchkn.ShallowFusion(lm, tokenizer)


def test_rows_types_widths_and_pickles(processor, tokenizer):
    rows = torch.tensor(
        [ids_of(tokenizer, START, text) for text in (" in New", " set a", " the c")]
    )
    scores = torch.randn(3, WIDTH, generator=torch.Generator().manual_seed(0))
    kept, found = scores.clone(), processor(rows, scores)
    assert torch.equal(scores, kept) and not torch.equal(found, scores)
    assert_close(torch.cat([processor(rows[[k]], scores[[k]]) for k in range(3)]), found)
    assert_close(pickle.loads(pickle.dumps(processor))(rows.int(), scores), found)
    assert_close(processor(rows, scores.double()), found)
    assert processor(rows, scores.bfloat16()).dtype == torch.bfloat16
    wider = torch.nn.functional.pad(scores, (0, 1100), value=-torch.inf)
    assert_close(processor(rows, wider)[:, :WIDTH], found)
    with pytest.raises(torchkn.TorchknError, match="tokenizer"):
        processor(rows, torch.zeros(3, 32000))


def test_an_unlikely_end_is_not_helped(processor, tokenizer):
    rows, scores = torch.tensor([ids_of(tokenizer, START, " in New York")]), torch.zeros(1, WIDTH)
    scores[0, [*ids_of(tokenizer, " zebra"), tokenizer.eos_token_id]] = torch.tensor([20, 19.9])
    found = processor(rows, scores)[0]
    assert found.max() - found[tokenizer.eos_token_id] > 0.099


def test_default_weights_grow_with_tokens_and_fall_with_the_list(tokenizer):
    for others, scale in (([], 1), ([f"x{k}" for k in range(9997)], 0.5)):
        boost = torchkn.PhraseBoost(["cat", "new york", "Risdon Graeme", *others], tokenizer)
        found = [gain(boost, tokenizer, text) for text in (" cat", " New York", " Risdon Graeme")]
        assert found == pytest.approx([3.5 * scale, 5.5 * scale, 7.5 * scale], abs=1e-4)


def test_known_words_gain_their_log_probabilities_however_they_are_written(
    tokenizer, lm, monkeypatch
):
    monkeypatch.setattr(words, "_CEILING", 99.0)
    monkeypatch.setattr(words, "_FLOOR", -99.0)
    fusion = torchkn.ShallowFusion(lm, tokenizer, weight=1.0, length_bonus=0.25)
    logprob = float(lm.score("call my aunt", eos=False))
    alone = float(lm.score(["call", "my", "aunt"], bos=False, eos=False).sum())
    usual = words._FREQUENCY * alone + (1 - words._FREQUENCY) * 3 * words._TYPICAL
    expected = words._SCALE * (logprob - usual) + 3 * 0.25
    for parts in ([" call my aunt"], [" Call, my", " a", "unt", "!"], [' "CALL MY AUNT"']):
        assert gain(fusion, tokenizer, *parts) == pytest.approx(expected, abs=1e-4)
    prompted = gain(fusion, tokenizer, " call my aunt", start=f"<|startofprev|> please{START}")
    timed = gain(fusion, tokenizer, "<|0.00|> call my<|1.00|><|1.00|> aunt<|2.00|>")
    assert [prompted, timed] == pytest.approx([expected] * 2, abs=1e-4)
    assert gain(fusion, tokenizer, " call my ont") < expected - 1
    assert gain(fusion, tokenizer, " 1984") == 0


def test_repeating_a_likely_word_does_not_pay(tokenizer):
    fusion = torchkn.ShallowFusion(torchkn.train(["no " * 20] * 3 + ["a b"], 3), tokenizer)
    assert gain(fusion, tokenizer, " no" * 12) < gain(fusion, tokenizer, " no no") - 5


@pytest.mark.parametrize("name", ["probing", "trie"])
def test_a_kenlm_binary_fuses_as_its_arpa_file_does(name, tokenizer):
    found, expected = (
        gain(torchkn.ShallowFusion(path, tokenizer), tokenizer, " Book a table, Zed.")
        for path in (binary(name), FOLDER / "model.arpa")
    )
    assert found == pytest.approx(expected, abs=1e-4) != 0


@pytest.mark.slow
@pytest.mark.parametrize("search", [{}, {"num_beams": 2}, {"do_sample": True, "top_k": 1}])
def test_both_work_together_in_a_batch(search, tokenizer, lm):
    soundfile, soxr = map(pytest.importorskip, ("soundfile", "soxr"))
    model = pretrained("WhisperForConditionalGeneration", WHISPER)
    samples = soxr.resample(*soundfile.read(ROOT / "examples/speech/requests.flac"), 16000)
    features = pretrained("AutoFeatureExtractor", WHISPER)(
        [samples[:44_000], samples[44_000:]], sampling_rate=16000, return_tensors="pt"
    ).input_features
    both = [torchkn.ShallowFusion(lm, tokenizer), torchkn.PhraseBoost({"in Kioto": 20}, tokenizer)]
    ids = model.generate(features, logits_processor=both, language="en", **search)
    first, second = tokenizer.batch_decode(ids, skip_special_tokens=True)
    assert "to Perth on Friday" in first and "rain in kioto" in second.lower()
