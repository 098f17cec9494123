"""With the real distilbert/distilgpt2 and openai/whisper-tiny."""

import io
import pickle
import re

import numpy as np
import pytest
import torch
from gpu_cases import small_tokenizer, token_model
from support import TRAIN, assert_close, assert_coherent, pretrained, walk
from torch.nn.functional import pad

import torchkn
from torchkn.models.module import language_model
from torchkn.runtime import devices

transformers = pytest.importorskip("transformers")

GPT, WHISPER = "distilbert/distilgpt2", "openai/whisper-tiny"
TEXT = [
    f"The {a} {b} the {c}."
    for a in ("zebra", "kettle", "vicar")
    for b in ("paints", "salutes")
    for c in ("moon", "turnip")
]
NEW = [
    "The zebra paints the harbour.",
    "It was a quiet day in the town.",
    "The vicar salutes the moon.",
]


@pytest.fixture(scope="module")
def gpt():
    tokenizer = pretrained("AutoTokenizer", GPT, padding_side="left")
    tokenizer.pad_token = tokenizer.eos_token
    return (
        pretrained("AutoModelForCausalLM", GPT),
        tokenizer,
        torchkn.train(TEXT * 2, 3, tokenizer=GPT),
    )


@pytest.fixture(scope="module")
def whisper():
    processor = pretrained("AutoProcessor", WHISPER)
    return (
        pretrained("WhisperForConditionalGeneration", WHISPER),
        processor,
        torchkn.train(TEXT, 3, tokenizer=WHISPER),
    )


def test_ids_are_the_tokenizers_and_travel_in_the_file(gpt, tmp_path):
    _, tokenizer, lm = gpt
    lm.save(tmp_path / "m")
    loaded, line = torchkn.load(tmp_path / "m"), "Zoë paints  東京!"
    assert loaded.encode([line]).ids.tolist() == [*tokenizer.encode(line), tokenizer.eos_token_id]
    assert (
        len(loaded.vocab) == len(tokenizer)
        and loaded.next_logprobs(loaded.start(1)).isfinite().all()
    )
    assert_coherent(loaded, [*NEW, line])
    assert lm.encode([line + "\r\n"]).ids.equal(lm.encode([line]).ids)
    from_ids = torchkn.train(tokenizer(TEXT * 2).input_ids, 3, tokenizer=tokenizer)
    assert from_ids.score(NEW).equal(lm.score(NEW))
    assert lm.sample(1, "The zebra paints the", top_k=1, max_tokens=1)[0].startswith(
        "The zebra paints the "
    )


def test_sentencepiece(tmp_path):
    spm = pytest.importorskip("sentencepiece")
    spm.SentencePieceTrainer.train(
        sentence_iterator=iter(TRAIN),
        model_writer=(data := io.BytesIO()),
        vocab_size=20,
        minloglevel=2,
    )
    (tmp_path / "sp.model").write_bytes(data.getvalue())
    lm = torchkn.train(TRAIN, 3, tokenizer=tmp_path / "sp.model", out=tmp_path / "m")
    assert lm.encode(TRAIN[0], eos=False).ids.tolist() == spm.SentencePieceProcessor(
        model_proto=data.getvalue()
    ).encode(TRAIN[0])
    assert_coherent(lm, TRAIN[:5])
    fusion, ended = (
        torchkn.ShallowFusion(lm, tmp_path / "sp.model", 1.0),
        torch.tensor([[5, lm.vocab.eos_id]]),
    )
    assert_close(fusion(ended, torch.zeros(1, 20))[:, 2:], lm.next_logprobs(lm.start(1))[:, 2:])


@pytest.mark.parametrize(
    "options", [{}, {"do_sample": True}, {"num_beams": 3}], ids=["greedy", "sampling", "beam"]
)
def test_generation(gpt, options):
    model, tokenizer, lm = gpt
    inputs = tokenizer(
        ["The zebra", "Long ago, The kettle paints"], return_tensors="pt", padding=True
    )

    def generate(*processors):
        torch.manual_seed(0)
        ids = model.generate(
            **inputs,
            max_new_tokens=3,
            logits_processor=list(processors),
            pad_token_id=50256,
            **options,
        )
        return tokenizer.batch_decode(ids, skip_special_tokens=True)

    plain, fused = generate(), generate(torchkn.ShallowFusion(lm, tokenizer, 8.0))
    assert generate(torchkn.ShallowFusion(lm, tokenizer, 0.0)) == plain != fused
    assert any(line.startswith(fused[0]) for line in TEXT)


def test_the_added_scores_with_padding_and_wide_logits(gpt):
    _, tokenizer, lm = gpt
    prompts = ["The", "So The zebra paints the"]
    ids, size = tokenizer(prompts, return_tensors="pt", padding=True).input_ids, len(lm.vocab)
    values, words = lm.predict(prompts, size)
    expected = 0.5 * torch.empty(2, size).scatter_(1, words, values) + 0.25
    expected[:, lm.vocab.eos_id] -= 0.25
    fusion, scores = torchkn.ShallowFusion(lm, tokenizer, 0.5, 0.25), torch.randn(2, size + 47)
    assert_close(fusion(ids, scores[:, :size]) - scores[:, :size], expected)
    wide = fusion(ids, scores)
    assert_close(wide[:, :size] - scores[:, :size], expected)
    assert_close(wide.softmax(1)[:, size:], scores.softmax(1)[:, size:], 1e-8)


def test_mismatches_are_errors(gpt, whisper):
    _, tokenizer, lm = gpt
    for call in (
        lambda: torchkn.ShallowFusion(whisper[2], tokenizer),
        lambda: torchkn.FusedModel(whisper[2], gpt[0], tokenizer),
        lambda: torchkn.ShallowFusion(lm, tokenizer)(torch.tensor([[1]]), torch.zeros(1, 51865)),
        lambda: torchkn.ShallowFusion(lm, tokenizer)(torch.tensor([[1]]), torch.zeros(1, 32000)),
    ):
        with pytest.raises(torchkn.TorchknError, match="tokenizer"):
            call()


def test_whispers_control_tokens_are_not_context(whisper):
    _, processor, lm = whisper
    tokenizer, fusion = processor.tokenizer, torchkn.ShallowFusion(lm, processor, 1.0)
    prompt = "<|startofprev|> kettle<|startoftranscript|><|en|><|transcribe|>"
    prompt += "<|0.00|> The<|1.00|><|1.00|>"
    scores = torch.randn(1, 51865)
    fused = fusion(torch.tensor([tokenizer.encode(prompt, add_special_tokens=False)]), scores)
    values, words = lm.predict("The", 5)
    assert_close((fused - scores).gather(1, words), values)
    assert_close(fused.softmax(1)[:, 50258:], scores.softmax(1)[:, 50258:], 1e-8)


@pytest.mark.parametrize("timestamps", [False, True])
def test_whisper_generation(whisper, timestamps):
    model, processor, lm = whisper
    features = processor(
        np.random.default_rng(0).normal(0, 0.05, 16000), sampling_rate=16000, return_tensors="pt"
    ).input_features
    with torch.no_grad():
        heard = model.get_encoder()(features)

    def generate(*processors):
        options = {
            "language": "en",
            "max_new_tokens": 10,
            "return_timestamps": timestamps,
            "force_unique_generate_call": True,
        }
        return model.generate(
            encoder_outputs=heard,
            logits_processor=transformers.LogitsProcessorList(processors),
            **options,
        )[0].tolist()

    plain, fused = generate(), generate(torchkn.ShallowFusion(lm, processor, 6.0))
    assert generate(torchkn.ShallowFusion(lm, processor, 0.0)) == plain != fused
    assert any(token > 50363 for token in fused) == timestamps
    assert processor.decode(fused, skip_special_tokens=True).strip().startswith("The ")


def neural_rows(model, tokenizer, line):
    ids = torch.tensor([50256, *tokenizer.encode(line), 50256])
    with torch.no_grad():
        return model(ids[None, :-1]).logits[0].log_softmax(1), ids[1:, None]


def test_fused_scores_follow_their_formulas(gpt):
    model, tokenizer, lm = gpt
    rows, ids = zip(*(neural_rows(model, tokenizer, line) for line in NEW), strict=True)
    sizes, rows, ids = [len(each) for each in ids], torch.cat(rows), torch.cat(ids)
    neural, ngram = rows.gather(1, ids).squeeze(1), lm.score_tokens(NEW).logprob
    for mode, weight, expected in [
        ("linear", 0, neural),
        ("log-linear", 0, neural),
        ("linear", 0.3, (0.7 * neural.exp() + 0.3 * ngram.exp()).log()),
        ("log-linear", 0.3, neural + 0.3 * ngram),
    ]:
        fused = torchkn.FusedModel(lm, model, tokenizer, weight=weight, mode=mode)
        assert_close(fused.score(NEW), [part.sum() for part in expected.split(sizes)], 2e-3)
    normalised = (rows + 0.3 * walk(lm, NEW)[0]).log_softmax(1).gather(1, ids)
    assert fused.perplexity(NEW).perplexity == pytest.approx(
        float((-normalised.mean()).exp()), rel=1e-3
    )
    mixture = torchkn.FusedModel(lm, model, tokenizer)
    assert 0 < mixture.fit(NEW) < 1
    assert mixture.perplexity(NEW).perplexity < min((-neural.mean()).exp(), (-ngram.mean()).exp())


@pytest.mark.parametrize("weight", [0.3, 1])
def test_linear_fusion_generates_from_the_mixture_that_is_scored(gpt, weight):
    model, tokenizer, lm = gpt
    fusion, sums = torchkn.ShallowFusion(lm, tokenizer, weight, mode="linear"), []
    for line in NEW:
        rows, ids = neural_rows(model, tokenizer, line)
        logits = pad(rows + 7, (0, 3), value=-50)
        mixed = torch.cat([fusion(ids.T[:, :k], logits[k, None]) for k in range(len(ids))])
        assert_close(mixed.logsumexp(1), torch.zeros(len(ids)), 1e-4)
        sums.append(mixed.gather(1, ids).sum())
    assert_close(sums, torchkn.FusedModel(lm, model, tokenizer, weight=weight).score(NEW), 2e-3)


def test_a_linear_mixture_keeps_forbidden_tokens_out_and_takes_a_bonus(gpt):
    model, tokenizer, lm = gpt
    inputs, options = tokenizer("The zebra paints", return_tensors="pt"), {"max_new_tokens": 1}
    fusion = torchkn.ShallowFusion(lm, tokenizer, 0.9, mode="linear")
    options["logits_processor"], the = [fusion], tokenizer.encode(" the")
    assert model.generate(**inputs, **options)[0, -1] == the[0]
    assert model.generate(**inputs, **options, bad_words_ids=[the])[0, -1] != the[0]
    scores = torch.randn(1, len(tokenizer))
    plain, fusion.length_bonus = fusion(inputs.input_ids, scores), 2
    assert_close(fusion(inputs.input_ids, scores) - plain, [[2] * 50256 + [0]])


@pytest.mark.filterwarnings("ignore:.*ARPA does not keep")
def test_a_negative_weight_subtracts_a_model(tmp_path):
    tokenizer = small_tokenizer()
    lm, size = token_model(tokenizer), len(tokenizer)
    ids, scores = lm.encode("the cat", eos=False).ids[None], torch.randn(1, size + 2)
    fused = torchkn.ShallowFusion(lm, tokenizer, -0.5)(ids, scores)
    values, words = lm.predict("the cat", 5)
    assert_close((fused - scores).gather(1, words), -0.5 * values)
    assert_close(fused.softmax(1)[:, size - 2 :], scores.softmax(1)[:, size - 2 :], 1e-6)
    lm.save(file := tmp_path / "m.arpa")
    never = int(lm.next_logprobs(lm.start(1, bos=False))[0, 3:-2].argmin()) + 3  # it was not seen
    line = rf"(?m)^\S+(?=\t{re.escape(lm.vocab[never])}\s)"
    file.write_text(re.sub(line, "-inf", file.read_text("utf-8")), "utf-8")
    lm = torchkn.load(file, tokenizer=tokenizer)
    assert lm.next_logprobs(lm.start(1))[0, never] == -torch.inf
    fused = torchkn.ShallowFusion(lm, tokenizer, -0.5)(ids, scores)
    assert fused.isfinite().all() and fused[0, never] == scores[0, never]


@pytest.mark.parametrize(
    ("training", "options", "cause"),
    [
        ({}, {"mode": "sum"}, "linear or log-linear"),
        ({}, {"weight": -torch.inf}, "finite"),
        ({}, {"mode": "linear", "weight": -0.1}, "from 0 to 1"),
        ({}, {"mode": "linear", "weight": 1.1}, "from 0 to 1"),
        ({"smoothing": "stupid"}, {"mode": "linear"}, "stupid backoff"),
        ({"tokenizer": None}, {"mode": "linear"}, "over tokens"),
        ({"tokenizer": None}, {"weight": -1}, "over tokens"),
    ],
)
@pytest.mark.filterwarnings("ignore:stupid backoff")
def test_a_fusion_that_means_nothing_is_refused(training, options, cause):
    tokenizer = small_tokenizer()
    lm = torchkn.train(TEXT, 2, **{"tokenizer": tokenizer} | training)
    with pytest.raises(torchkn.TorchknError, match=cause):
        torchkn.ShallowFusion(lm, tokenizer, **options)


def test_a_token_model_goes_to_the_logits_once_and_the_callers_stays(monkeypatch):
    tokenizer, uploads = small_tokenizer(), []
    lm, upload = token_model(tokenizer), devices._upload
    ids, scores = torch.tensor([[5, 6, 7]]), torch.randn(1, len(tokenizer))
    expected = (fusion := torchkn.ShallowFusion(lm, tokenizer))(ids, scores)
    monkeypatch.setattr(devices, "_upload", lambda *given: uploads.append(1) or upload(*given))
    counts = []
    for each in (fusion, fusion, torchkn.ShallowFusion(lm, tokenizer)):
        assert each(ids.to("meta"), scores.to("meta")).is_meta  # which nothing can be read from
        counts.append(len(uploads))
    assert counts[0] == counts[1] == counts[2] - 2  # another processor adds only its tokens' roles
    assert lm.device.type == "cpu" and pickle.loads(pickle.dumps(fusion))(ids, scores).equal(
        expected
    )
    assert fusion(ids, scores).equal(expected)


def test_a_token_model_that_does_not_fit_is_fused_from_the_cpu(monkeypatch, caplog):
    def full(*_):
        raise devices.DeviceError("the model needs too much; prune it")

    tokenizer = small_tokenizer()
    fusion = torchkn.ShallowFusion(token_model(tokenizer), tokenizer)
    monkeypatch.setattr(language_model, "check_room", full)
    monkeypatch.setattr(devices, "_said", set())
    assert fusion(torch.tensor([[5]]), torch.empty(1, len(tokenizer), device="meta")).is_meta
    assert caplog.messages == ["using the CPU: the model needs too much"]


def test_long_sentences_are_scored_in_windows(gpt, monkeypatch):
    model, tokenizer, lm = gpt
    line, fused = " ".join(NEW), torchkn.FusedModel(lm, model, tokenizer, weight=0)
    ids = [50256, *tokenizer.encode(line), 50256]
    monkeypatch.setattr(model.config, "n_positions", 8)
    ends = [min((at - 1) // 4 * 4 + 4, len(ids) - 1) for at in range(len(ids))]
    with torch.no_grad():
        expected = sum(
            model(torch.tensor([ids[max(ends[at] - 8, 0) : at]]))
            .logits[0, -1]
            .log_softmax(0)[ids[at]]
            for at in range(1, len(ids))
        )
    assert_close(fused.score([line]), [expected], 2e-3)


def test_rescoring_with_a_neural_model(gpt):
    lists = {
        "a": [("THE CAT SAT ON THE MATT", -1.0), ("THE CAT SAT ON THE MAT", -1.1), ("", -30.0)]
    }
    found = torchkn.rescore(lists, weights=torchkn.Weights(neural=0.5), neural=gpt[0])
    rows, ids = neural_rows(*gpt[:2], "the cat sat on the mat")
    assert found.ranked()["a"][0] == (
        "THE CAT SAT ON THE MAT",
        pytest.approx(-1.1 + 0.5 * float(rows.gather(1, ids).sum()), abs=1e-3),
    )
