"""Whisper's search beside transformers' `generate`."""

import pickle
import re
from functools import cache

import numpy as np
import pytest
import torch

import torchkn
from tests.support import ROOT, pretrained
from torchkn.tasks.decode.recognise.whisper_model import WhisperModel

transformers = pytest.importorskip("transformers")
WHISPER, RATE, END = "openai/whisper-tiny", 16000, 50257
TEXT = ["buy two tickets to kyoto", "the rain in kyoto", "two trains to the sea"] * 3
ENGLISH_ONLY = {"is_multilingual": False, "lang_to_id": None}


@cache
def tokenizer():
    return pretrained("AutoTokenizer", WHISPER)


@cache
def guides():
    boost = torchkn.PhraseBoost({"Kioto": 12, "two trains": 9, "rain": -5}, tokenizer())
    return [torchkn.ShallowFusion(torchkn.train(TEXT, 2), tokenizer()), boost]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    tokenizer().save_pretrained(path := tmp_path_factory.mktemp("whisper"))
    transformers.WhisperFeatureExtractor(chunk_length=1).save_pretrained(path)
    return path


def save_random(folder, seed, **settings):
    """A small Whisper for a second of sound, whose texts end at many lengths."""
    sizes = {"layers": 2, "attention_heads": 2, "ffn_dim": 32}
    sizes = {f"{part}_{k}": v for part in ("encoder", "decoder") for k, v in sizes.items()}
    config = transformers.WhisperConfig(**sizes, decoder_start_token_id=END + 1)
    config.update({"d_model": 16, "max_source_positions": 50, "max_target_positions": 24})
    config.init_std = 0.6
    torch.manual_seed(seed)
    model = transformers.WhisperForConditionalGeneration(config)
    with torch.no_grad():
        model.model.decoder.embed_positions.weight[:, 0] = torch.arange(24)  # the end gets likelier
        model.proj_out.weight[END, 0] = 8
    model.generation_config = pretrained("GenerationConfig", WHISPER)
    for name, value in {"forced_decoder_ids": None, "max_length": 24, **settings}.items():
        setattr(model.generation_config, name, value)
        if value is None:
            delattr(model.generation_config, name)
    model.save_pretrained(folder)
    return str(folder)


def tones(seed):
    pitches = np.random.default_rng(seed).uniform(0.02, 3, (5, 10))
    return [np.sin(row.repeat(300 * k).cumsum()).astype("f4") for k, row in enumerate(pitches, 1)]


def generate(name, pieces, processors, beams, language, times=False, dtype=torch.float32):
    """For each piece alone, its text with any timestamps, and its score if there are beams."""
    model = transformers.WhisperForConditionalGeneration.from_pretrained(name).to(dtype)
    extractor = transformers.AutoFeatureExtractor.from_pretrained(name)
    model.generation_config.num_beams = beams
    for piece in pieces:
        found = model.generate(
            extractor(piece, sampling_rate=RATE, return_tensors="pt").input_features.to(dtype),
            logits_processor=transformers.LogitsProcessorList(processors),
            num_beams=beams,
            language=language,
            task="transcribe" if model.generation_config.is_multilingual else None,
            return_timestamps=times,
            force_unique_generate_call=True,
            return_dict_in_generate=True,
            output_scores=True,
        )
        ids = found.sequences[0].tolist()
        yield ids, float(found.sequences_scores) if beams > 1 else None


def text_of(ids):
    return tokenizer().decode(ids, skip_special_tokens=True, clean_up_tokenization_spaces=False)


def assert_as_generate(name, pieces, processors, beams, language="en"):
    ours = WhisperModel(name, "cpu", language)
    found = ours.search(ours.hear(pieces), processors, beams)
    expected = list(generate(name, pieces, processors, beams, language))
    assert [[s.text for s in each.segments] for each in found] == [
        [text_of(i)] for i, _ in expected
    ]
    if beams > 1:
        assert [each.score for each in found] == pytest.approx([s for _, s in expected], abs=1e-3)
    return [ids for ids, _ in expected]


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize(("seed", "beams"), [(0, 1), (1, 2), (2, 3), (5, 3), (4, 5)])
def test_words_and_scores_are_those_of_generate(folder, seed, beams, guided):
    found = assert_as_generate(save_random(folder, seed), tones(seed), guides() * guided, beams)
    assert len(set(map(len, found))) > 1  # so pieces left the batch at different steps


@pytest.mark.parametrize("beams", [1, 3])
@pytest.mark.parametrize(
    "settings",
    [
        {"language": "french"},
        ENGLISH_ONLY,
        {"num_beams": 2, "length_penalty": 0.0, "max_length": 6},
        {"num_beams": 2, "length_penalty": 2.0, "early_stopping": True, "max_new_tokens": 9},
        {"repetition_penalty": 1.5, "no_repeat_ngram_size": 2, "eos_token_id": [END, 13]},
        {
            "suppress_tokens": list(range(9, 50000)),
            "begin_suppress_tokens": list(range(50000, END)),
        },
    ],
    ids=lambda settings: "-".join(settings),
)
def test_a_models_own_settings_are_followed(folder, settings, beams):
    assert_as_generate(save_random(folder, 2, **settings), tones(0)[:3], [], beams, None)


def test_each_piece_has_its_own_language(folder):
    found = assert_as_generate(save_random(folder, 1), tones(1), [], 2, None)
    assert len({ids[1] for ids in found}) > 1


def test_a_greedy_score_is_the_mean_log_probability(folder):
    name, pieces = save_random(folder, 0), tones(0)[:1]
    [(ids, _)], ours = generate(name, pieces, [], 1, "en"), WhisperModel(name, "cpu", "en")
    inputs = transformers.AutoFeatureExtractor.from_pretrained(name)(pieces, return_tensors="pt")
    model = transformers.WhisperForConditionalGeneration.from_pretrained(name)
    logits = model(**inputs, decoder_input_ids=torch.tensor([ids[:-1]])).logits[0, 3:]
    loss = torch.nn.functional.cross_entropy(logits, torch.tensor(ids[4:])).item()
    assert ours.search(ours.hear(pieces), [], 1)[0].score == pytest.approx(-loss, abs=1e-3)


def test_searches_of_any_pieces_reuse_what_was_heard(folder, monkeypatch):
    ours = WhisperModel(save_random(folder, 5), "cpu", None)
    heard = ours.hear(tones(5))
    monkeypatch.delattr(transformers.models.whisper.modeling_whisper.WhisperEncoder, "forward")
    whole = [each.segments for each in ours.search(heard, [], 3)]
    assert [each.segments for each in ours.search(heard[::-2], [], 3)] == whole[::-2]
    assert len(ours.search(heard, [], 1, times=True)) == 5 and ours.search([], [], 3) == []


def test_a_pickled_model_finds_the_same(folder):
    ours = WhisperModel(save_random(folder, 5), "cpu", "en")
    both = ours, pickle.loads(pickle.dumps(ours))
    first, second = (each.search(each.hear(tones(5)), [], 2) for each in both)
    assert first == second


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_other_types_of_weights(folder, monkeypatch, dtype):
    """The CPU always gets float32, so this stands in for a GPU."""
    name, pieces = save_random(folder, 2, max_new_tokens=2), tones(2)[:2]
    monkeypatch.setattr(transformers.PreTrainedModel, "float", lambda model: model.to(dtype))
    ours = WhisperModel(name, "cpu", "en")
    found = ours.search(heard := ours.hear(pieces), guides(), 3)
    expected = [score for _, score in generate(name, pieces, guides(), 3, "en", dtype=dtype)]
    assert heard[0][0].dtype == dtype
    assert [each.score for each in found] == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(
    ("settings", "language", "cause"),
    [({}, "Elvish", "Unsupported language: elvish$"), (ENGLISH_ONLY, "fr", "English-only model$")],
)
def test_a_language_that_the_model_lacks_is_refused_at_once(folder, settings, language, cause):
    with pytest.raises(torchkn.TorchknError, match=f"^{re.escape(str(folder))}: .*{cause}"):
        WhisperModel(save_random(folder, 0, **settings), "cpu", language)


def test_times_need_timestamps(folder):
    ours = WhisperModel(save_random(folder, 0, no_timestamps_token_id=None), "cpu", "en")
    with pytest.raises(torchkn.TorchknError, match="has no timestamps"):
        ours.search(ours.hear(tones(0)), [], 1, times=True)


@pytest.fixture(scope="module")
def speech():
    soundfile, soxr = map(pytest.importorskip, ("soundfile", "soxr"))
    pretrained("AutoConfig", WHISPER)
    samples, rate = soundfile.read(ROOT / "examples/speech/requests.flac", dtype="float32")
    samples = soxr.resample(samples, rate, RATE)
    return [samples, samples[: 2 * RATE]]


@pytest.mark.slow
def test_trained_whisper_writes_the_words_of_generate(speech):
    assert "kioto" in text_of(assert_as_generate(WHISPER, speech, guides(), 3, None)[0]).lower()


@pytest.mark.slow
def test_trained_whisper_has_the_segments_of_generate(speech):
    ours, expected = WhisperModel(WHISPER, "cpu", "en"), []
    for ids, _ in generate(WHISPER, speech, [], 1, "en", times=True):
        offsets = tokenizer().decode(ids, output_offsets=True)["offsets"]
        expected.append([(x["text"], *map(pytest.approx, x["timestamp"])) for x in offsets])
    assert [each.segments for each in ours.search(ours.hear(speech), [], 1, True)] == expected
    assert len(expected[0]) > 1
