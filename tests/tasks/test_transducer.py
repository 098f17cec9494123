"""Transducers: against every alignment of a tiny one, a plain greedy loop, and transformers."""

import json
import math
import pickle
from collections import defaultdict

import numpy as np
import pytest
import torch
from speech import CORPUS, LETTERS, misheard, spoken
from support import assert_close, write
from torch._subclasses import FakeTensorMode

import torchkn
from torchkn import TorchknError, TransducerDecoder
from torchkn.runtime import devices
from torchkn.tasks.decode.recognise.transducer_model import TransducerModel
from torchkn.tasks.decode.search.transducer import networks
from torchkn.tasks.decode.search.transducer.search import Search

pytestmark = pytest.mark.filterwarnings("ignore::torchkn.TorchknWarning")
LABELS = ["", "▁a", "▁b", "c"]


@pytest.fixture(scope="module")
def over_tokens():
    return torchkn.train(["▁a c ▁b", "▁b ▁b c", "▁a c c", "▁a ▁a c ▁b"], 3)


@pytest.fixture(scope="module")
def over_words():
    return torchkn.train(CORPUS, 3)


class Tiny:
    """Its predictor remembers every label."""

    def __init__(self, seed, width=4):
        draw = torch.Generator().manual_seed(seed)
        shapes = (4, 6), (6, 6), (6, width), (3, 9, 6)
        self.embed, self.mix, self.out, self.frames = (
            torch.randn(s, generator=draw) for s in shapes
        )

    def predict(self, labels, state):
        hidden = (
            self.embed.index_select(0, labels) + (0 if state is None else state[0] @ self.mix)
        ).tanh()
        return hidden, (hidden, hidden.unsqueeze(1))

    def join(self, frames, hidden):
        return (frames + hidden).tanh() @ self.out

    def fused(self, frames, labels, state):
        hidden, state = self.predict(labels, state)
        return self.join(frames, hidden), state

    def logprobs(self, frame, labels):
        state = None
        for label in (0, *labels):
            hidden, state = self.predict(torch.tensor([label]), state)
        logits = self.join(frame[None], hidden)[0].double()
        return logits[:4].log_softmax(0).tolist(), logits[4:].log_softmax(0).tolist()


def text_of(labels):
    return " ".join("".join(LABELS[k] for k in labels).replace("▁", " ").split())


def model_score(lm, labels, eos):
    return float(lm.score(" ".join(LABELS[k] for k in labels), eos=eos))


@pytest.mark.parametrize("durations", [None, (0, 1, 2)])
@pytest.mark.parametrize("max_symbols", [1, 2])
@pytest.mark.parametrize("alpha", [0, 0.6])
def test_a_wide_beam_sums_every_alignment(over_tokens, durations, max_symbols, alpha):
    net, size = Tiny(1, 4 + len(durations or ())), 4 - max_symbols
    sums = defaultdict(lambda: np.zeros(2))

    def walk(t, labels, symbols, acoustic, decisions):
        if t >= size:
            sums[labels] += math.exp(acoustic), math.exp(acoustic + alpha * decisions)
            return
        logprob, lasting = net.logprobs(net.frames[0, t], labels)
        for skip, chance in zip(durations or [0], lasting or [0], strict=True):
            walk(
                t + max(skip, 1), labels, 0, acoustic + logprob[0] + chance, decisions + logprob[0]
            )
            skip, spoke = max(skip, symbols + 1 >= max_symbols), math.log1p(-math.exp(logprob[0]))
            for k in (1, 2, 3):
                walk(
                    t + skip,
                    (*labels, k),
                    (symbols + 1) * (not skip),
                    acoustic + logprob[k] + chance,
                    decisions + spoke,
                )

    walk(0, (), 0, 0.0, 0.0)
    expected = {}
    for labels, (acoustic, total) in sums.items():
        score = (
            math.log(total)
            + alpha * model_score(over_tokens, labels, True)
            + 0.3 * len(text_of(labels).split())
        )
        expected[text_of(labels)] = max(
            expected.get(text_of(labels), (-math.inf,)), (score, math.log(acoustic))
        )
    best = sorted(expected, key=expected.get, reverse=True)[:6]
    options = {
        "beam": 600,
        "max_symbols": max_symbols,
        "durations": durations,
        "beam_threshold": math.inf,
    }
    decoder = TransducerDecoder(LABELS, over_tokens if alpha else None, alpha, 0.3, **options)
    for hotwords in (None, ["bbbbb"]):  # which move the scoring to the host
        found = decoder(
            net.frames[:2],
            [size, 1],
            net.predict,
            net.join,
            nbest=6,
            hotwords=hotwords and {"ccccccc": 1e-6},
        )[0]
        assert [each.text for each in found.nbest] == best
        assert_close(
            [(x.score, x.acoustic_score) for x in found.nbest], [expected[x] for x in best], 1e-4
        )


@pytest.mark.parametrize("durations", [None, (0, 1, 3)])
@pytest.mark.parametrize("alpha", [0, 2.0])
def test_greedy_search_leaves_the_blank_to_the_networks(over_tokens, durations, alpha):
    net, lengths = Tiny(2, 4 + len(durations or ())), [9, 0, 5]
    decoder = TransducerDecoder(
        LABELS, over_tokens, alpha, beam=1, max_symbols=3, durations=durations
    )
    found = pickle.loads(pickle.dumps(decoder))(net.frames, lengths, net.predict, net.join)
    assert found[0].text
    for frames, size, transcript in zip(net.frames, lengths, found, strict=True):
        t, symbols, labels, starts = 0, 0, (), []
        while t < size:
            logprob, lasting = net.logprobs(frames[t], labels)
            skip = durations[np.argmax(lasting)] if durations else 0
            if speaks := np.argmax(logprob) > 0:
                label = max(
                    (1, 2, 3),
                    key=lambda k: (
                        logprob[k] + alpha * model_score(over_tokens, (*labels, k), False)
                    ),
                )
                starts += [t] * (label < 3 or not labels)
                labels, symbols = (*labels, label), symbols + 1
            skip = max(skip, not speaks or symbols == 3)
            t, symbols = t + int(skip), symbols * (not skip)
        assert transcript.text == text_of(labels)
        assert [word.start for word in transcript.words] == starts


class DecoderJoint(torch.nn.Module):
    """An LSTM and a joiner in one graph, whose state is [layers, batch, hidden] as in NeMo."""

    def __init__(self, layers, width):
        super().__init__()
        torch.manual_seed(layers)
        self.embed, self.lstm = torch.nn.Embedding(4, 6), torch.nn.LSTM(6, 6, layers)
        self.out = torch.nn.Linear(6, width)
        for weights in self.parameters():
            torch.nn.init.normal_(weights)

    def predict(self, labels, state):
        hidden, state = self.lstm(self.embed(labels)[None], state)
        return hidden[0], state

    def join(self, frames, hidden):
        return self.out((frames + 2 * hidden).tanh())

    def forward(self, frames, labels, h, c):
        hidden, (h, c) = self.predict(labels, (h, c))
        return self.join(frames, hidden), h, c

    def replay(self, labels, history):
        """A predictor whose state is only each row's labels, so that it has no layout to get."""
        rows = [[]] * len(labels) if history is None else history.tolist()
        rows = [[*(k for k in row if k >= 0), int(k)] for row, k in zip(rows, labels, strict=True)]
        hidden = [self.lstm(self.embed(torch.tensor(row)))[0][-1] for row in rows]
        return torch.stack(hidden), torch.tensor([row + [-1] * (40 - len(row)) for row in rows])


def assert_same(found, expected):
    assert any(each.text for each in expected)
    for one, other in zip(found, expected, strict=True):
        assert [x.text for x in one.nbest] == [x.text for x in other.nbest]
        assert [x.start for x in one.words] == [x.start for x in other.words]
        assert_close([x.score for x in one.nbest], [x.score for x in other.nbest], 1e-3)


@pytest.mark.parametrize("fixed_shapes", [False, True])
@pytest.mark.parametrize(
    ("layers", "batch", "beam"), [(1, 1, 1), (2, 1, 1), (2, 2, 1), (2, 1, 2), (6, 3, 2), (2, 3, 4)]
)
def test_the_state_may_have_its_layers_first(layers, batch, beam, fixed_shapes, monkeypatch):
    net, frames = DecoderJoint(layers, 4), Tiny(5).frames[:batch]
    decoder = TransducerDecoder(LABELS, beam=beam, max_symbols=2)
    expected = decoder(frames, None, net.replay, net.join, nbest=beam)
    if fixed_shapes:
        monkeypatch.setattr(networks, "_picks_rows", lambda _: False)

    def fused(frames, labels, state):
        hidden, state = net.predict(labels, state)
        return net.join(frames, hidden), state

    assert_same(decoder(frames, None, net.predict, net.join, nbest=beam), expected)
    assert_same(decoder(frames, None, fused, nbest=beam), expected)


@pytest.mark.filterwarnings("ignore")  # the exporter's
@pytest.mark.parametrize("durations", [None, (0, 1, 2)])
def test_a_fused_graph_in_onnx_runtime(over_tokens, durations, tmp_path):
    runtime, _ = pytest.importorskip("onnxruntime"), pytest.importorskip("onnx")
    net, frames = DecoderJoint(2, 4 + len(durations or ())), Tiny(6).frames
    axes = {"frames": {0: "n"}, "labels": {0: "n"}, "h": {1: "n"}, "c": {1: "n"}}
    example = frames[0, :1], torch.tensor([0]), torch.zeros(2, 1, 6), torch.zeros(2, 1, 6)
    path = str(tmp_path / "decoder_joint.onnx")
    torch.onnx.export(net, example, path, input_names=list(axes), dynamic_axes=axes, dynamo=False)
    session = runtime.InferenceSession(path)

    def decoder_joint(frames, labels, state):
        inputs = frames, labels, *(state or [torch.zeros(2, len(labels), 6)] * 2)
        named = {name: each.numpy() for name, each in zip(axes, inputs, strict=True)}
        logits, *state = map(torch.from_numpy, session.run(None, named))
        return logits, state

    for beam, lengths in ((1, [9, 4]), (2, [9]), (4, [9, 0, 6])):
        decoder = TransducerDecoder(
            LABELS, over_tokens, beam=beam, max_symbols=2, durations=durations
        )
        given = frames[: len(lengths)], lengths
        expected = decoder(*given, net.replay, net.join, nbest=beam)
        assert_same(decoder(*given, decoder_joint, nbest=beam), expected)


def as_logits(decoder, frames, **options):
    """Each frame holds its own logits."""
    return decoder([frames], None, lambda ids, _: (ids[:, None], None), lambda x, _: x, **options)[
        0
    ]


@pytest.mark.parametrize(
    ("length_norm", "texts"), [(0, ["", "a", "b"]), (1, ["a", "", "b"]), (2, ["", "a", "b"])]
)
def test_finished_hypotheses_can_be_ranked_by_their_score_for_each_label(length_norm, texts):
    """log 0.5 is -0.69, and log 0.3 is -1.20: more than half of that, but less than two thirds."""
    decoder = TransducerDecoder(LABELS, max_symbols=1, length_norm=length_norm)
    chances = {"": 0.5, "a": 0.3, "b": 0.19, "c": 0.01}
    found = as_logits(decoder, torch.tensor([[*chances.values()]]).log(), nbest=3).nbest
    assert [each.text for each in found] == texts
    assert_close([each.score for each in found], [math.log(chances[each]) for each in texts])


@pytest.mark.parametrize("beam", [1, 8])
def test_unk_can_be_another_blank(beam):
    """After any label, <unk> too, this model writes b. Before one, it follows the frames."""
    labels, frames = ["<blk>", "<unk>", "▁a", "▁b"], torch.tensor([[1, 16, 2, 1], [1, 1, 17, 1.0]])

    def text_and_chance(**options):
        decoder = TransducerDecoder(labels, beam=beam, max_symbols=1, **options)
        found = decoder(
            [frames.log()],
            None,
            lambda ids, _: (ids[:, None], None),
            lambda x, last: torch.where(last > 0, torch.tensor([-99, -99, -99, 0.0]), x),
        )[0]
        return found.text, pytest.approx(math.exp(found.score), 1e-4)

    assert text_and_chance() == ("b", 0.8)
    assert text_and_chance(unk_is_blank=True) == ("a", (0.8 if beam == 1 else 0.85) * 0.85)
    with pytest.raises(TorchknError, match="needs a label <unk>"):
        TransducerDecoder(LABELS, unk_is_blank=True)
    with pytest.raises(TorchknError, match="length_norm"):
        TransducerDecoder(LABELS, length_norm=-1)


@pytest.mark.parametrize("durations", [None, (1, 2)])
@pytest.mark.parametrize("blank", [1, 4])
def test_a_column_past_the_labels_is_the_blank_and_padding_is_not(durations, blank):
    width, starts = max(blank + 1, 4), []
    frames = torch.eye(width + len(durations or ()))[[2, blank, 3, blank]] * 9
    frames[:, width : width + 1] = 9

    def predictor(ids, state):
        starts.extend(ids.tolist() * (state is None))
        return ids[:, None], ids

    labels = ["<unk>", "<pad>", "▁the", "▁cat"]
    decoder = TransducerDecoder(labels, max_symbols=1, durations=durations)
    for _ in range(2):
        found = decoder([frames], None, predictor, lambda x, _: x, hotwords=["cat"])[0]
        assert found.text == "the cat" and starts[-1] == blank
    assert f"the blank is {blank}" in decoder.description


def heard(decoder, *said, **options):
    frames = [torch.from_numpy(spoken(LETTERS, each)) for each in said]
    found = decoder(frames, None, lambda ids, _: (ids[:, None], None), lambda x, _: x, **options)
    return [each.text for each in found]


@pytest.mark.parametrize("beam", [1, 4])
def test_words_and_hotwords_guide_the_search(over_words, beam):
    said = misheard("the c", "a", "o", "t sat")
    assert heard(TransducerDecoder(LETTERS, beam=beam, max_symbols=1), said) == ["the cot sat"]
    decoder = TransducerDecoder(LETTERS, over_words, beam=beam, max_symbols=1)
    lists = [None, {"cot": 30}, torchkn.Hotwords(spoken={"CAT-5": "cat sat"}), {"sat": -200}]
    assert heard(decoder, *[said] * 4, hotwords=lists) == [
        "the cat sat",
        "the cot sat",
        "the CAT-5",
        "the cat",
    ]


@pytest.mark.parametrize("beam", [1, 3])
def test_bad_networks_end_in_an_error_or_a_bounded_result(beam):
    net, decoder = Tiny(0), TransducerDecoder(LABELS, beam=beam, max_symbols=4)
    mistakes = [
        (net.predict, lambda *x: net.join(*x) * math.nan, "NaN"),
        (net.predict, lambda *x: net.join(*x)[:, :3], "3 columns"),
        (net.predict, Tiny(0, 7).join, "7 columns.*needs durations="),
        (net.predict, lambda *x: net.join(*x)[:, None], "joiner returned"),
        (lambda *x: net.predict(*x)[0], net.join, "must return"),
        (lambda ids, _: (net.embed[ids], torch.zeros(2, 5)), net.join, "axis for the batch"),
        (lambda ids, s: (net.embed[ids], ids if s is None else (s, s)), net.join, "keep their"),
        (net.predict, lambda x, _: x[:, : 4 - bool(x.any())], "joiner's output .* keep their"),
        (lambda x, ids, s: (x[:, None, :4], s), None, r"\[rows, labels\] logits"),
        (lambda x, ids, s: (x[:, :4] + (s is None), ids), None, "None to mean zeros"),
    ]
    for predictor, joiner, words in mistakes:
        with pytest.raises(TorchknError, match=words):
            decoder(net.frames, None, predictor, joiner)
    with pytest.raises(TorchknError, match=r"0 columns.*leaves out the joiner's last 5"):
        TransducerDecoder(LABELS, durations=range(5))(net.frames, None, net.predict, net.join)
    never_blank = torch.tensor([-math.inf, 0, -9, -9])
    found = decoder(net.frames, None, net.predict, lambda x, _: never_blank.expand(len(x), 4))
    assert [len(each.words) for each in found] == [9 * 4] * 3
    net.frames[0, 5:] = math.nan  # padding may hold anything
    assert decoder(net.frames, [5, 9, 9], net.predict, net.join)[0].score > -math.inf
    assert decoder([], None, net.predict, net.join) == []
    with pytest.raises(TorchknError, match="leaves out the joiner's last 2"):
        TransducerDecoder(LABELS, durations=np.arange(2))(net.frames, None, net.predict, net.join)


@pytest.mark.parametrize("beam", [1, 4])
@pytest.mark.parametrize("durations", [None, (0, 1, 2)])
@pytest.mark.parametrize("fused", [False, True])
def test_steps_on_a_gpu_never_wait_for_it(over_tokens, monkeypatch, beam, durations, fused):
    """Fake tensors have no values, so reading one, or mixing devices, is an error."""

    def fake(tensor, *_):
        return torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda")

    net, device = Tiny(0, 4 + len(durations or ())), torch.device("cuda", 0)
    decoder = TransducerDecoder(LABELS, over_tokens, beta=1, beam=beam, durations=durations)
    prepared = [decoder._prepared(None)] * 3
    monkeypatch.setattr(devices, "_upload", fake)
    with FakeTensorMode(allow_non_fake_inputs=True):
        vars(net).update({name: fake(value) for name, value in vars(net).items()})
        functions = (net.fused, None) if fused else (net.predict, net.join)
        with monkeypatch.context() as patch:  # one check before the first step reads a value
            patch.setattr(torch.Tensor, "allclose", lambda *_, **__: True)
            opened = networks.Networks(*functions, fake(torch.zeros(3 * beam, 6)), 0)
        spans = (fake(torch.zeros(3).long()),) * 2
        search = Search(
            decoder._limits(),
            opened,
            decoder._scorer(prepared, beam, device),
            net.frames.flatten(0, 1),
            spans,
        )
        search.step()
        search.step()
    assert {each.device for each in search.beam} == {device}


def test_steps_for_ones_own_loop():
    lm = torchkn.train([[0, 1, 2], [1, 2], [0, 1, 1]], 3, vocab_size=3)
    state, blank = lm.advance(lm.start(3), [0, 0, 0]), 3  # which is also the id of <s>
    moved = lm.advance(state, [1, 1, 1])
    assert lm.advance(state, [1, blank, 1], [True, True, False], blank=blank).equal(
        torch.cat([moved[:1], state[1:]])
    )
    assert lm.advance(state, [99, 99, 99], blank=99).equal(state)
    logits = torch.tensor([[0.0, -0.1, -3, -0.05], [-1, -2, -3, 0], [-9, -9, 0, -0.01]])
    fused = lm.fuse(logits, state, 2.0, blank=blank)
    assert fused.argmax(1).tolist() == [1, blank, 2] and fused[:, blank].equal(logits[:, blank])
    assert_close(
        fused[:, :3].log_softmax(1),
        (logits[:, :3] + 2 * lm.next_logprobs(state)[:, :3]).log_softmax(1),
    )


class Pieces:
    def get_vocab(self):
        return {"▁a": 0, "▁b": 1, "c": 2}


def test_phrase_boost_steps_add_up_to_the_weight():
    boost, blank = torchkn.PhraseBoost({"ac b": 4.0}, Pieces()), 3
    ids = torch.tensor([[0, blank, 2, blank, 1, 0, blank], [0, 2, blank, 2, 1, 1, blank]])
    state, total = boost.start(2), torch.zeros(2)
    for column in ids.T:
        gains = boost.score(state, blank=blank)
        assert gains.shape == (2, 4) and not gains[:, blank].any()
        total += gains.gather(1, column[:, None])[:, 0]
        state = boost.advance(state, column, blank=blank)
    assert_close(total - torch.tensor([float(boost.score(boost.start(1))[0, 0]), 0]), [4, 0])


@pytest.fixture(scope="module", params=["RNNT", "TDT"])
def parakeet(request, tmp_path_factory):
    """(the folder of a small, random model, that model, its features, its labels)."""
    library = pytest.importorskip("transformers")
    names = [
        "<unk>",
        *(f"▁{x}" for x in ["the", "cat", "dog", "sat", "a", "on"]),
        *"stne",
        "<blank>",
    ]
    encoder = {
        "hidden_size": 16,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "intermediate_size": 16,
        "subsampling_conv_channels": 4,
        "num_mel_bins": 128,
    }
    sizes = {
        "vocab_size": len(names),
        "blank_token_id": len(names) - 1,
        "decoder_hidden_size": 16,
        "pad_token_id": 0,
    }
    torch.manual_seed(3)
    config = getattr(library, f"Parakeet{request.param}Config")(encoder_config=encoder, **sizes)
    model = getattr(library, f"ParakeetFor{request.param}")(config).eval()
    with torch.no_grad():
        for weights in model.parameters():
            weights.normal_(0, 0.5)
        model.joint.head.bias[len(names) - 1] += 2
        model.joint.head.bias[len(names) :][:1] -= 3
    model.generation_config.decoder_start_token_id = len(names) - 1
    model.generation_config.suppress_tokens = (
        list(range(len(names), len(model.joint.head.bias))) or None
    )
    folder, extractor = tmp_path_factory.mktemp("parakeet"), library.LasrFeatureExtractor()
    model.save_pretrained(folder), extractor.save_pretrained(folder)
    write(folder / "labels.txt", names)
    return folder, model, extractor, names


def test_the_command_equals_generate_and_takes_a_model(cli, parakeet, over_words, tmp_path):
    sound, (folder, model, extractor, names) = pytest.importorskip("soundfile"), parakeet
    samples = (
        np.random.default_rng(0).normal(0, 0.1, 48000) * np.sin(np.arange(48000) / 900)
    ).astype(np.float32)
    sound.write(path := tmp_path / "a.wav", samples, 16000, "FLOAT")
    ids = model.generate(**extractor(samples, sampling_rate=16000, return_tensors="pt")).sequences[
        0
    ]
    expected = "".join(names[k] for k in ids if 0 < k < len(names) - 1).replace("▁", " ").split()
    command = "decode", path, "--acoustic", folder, "--labels", folder / "labels.txt"
    assert cli(*command).out.split()[1:] == expected and len(expected) > 2
    over_words.save(lm := tmp_path / "lm.arpa")
    reference = write(tmp_path / "reference", ["a the cat sat"])
    more = (
        "-m",
        lm,
        "--hotwords",
        write(tmp_path / "hot", ["cats"]),
        "--chunk-seconds",
        2,
        "--beam",
        2,
    )
    tuning = (
        "--tune",
        path,
        "--tune-reference",
        reference,
        "--alpha",
        0.5,
        "--beta",
        0,
        "--oov-penalty",
        8,
    )
    report = json.loads(cli(*command, *more, *tuning, "--json").out)
    assert report["tuned"] and 0 < report["transcripts"][0]["words"][-1]["end"] < 3.5
    cli(*command, "--lexicon", reference, fails="not for a transducer")


def test_a_transducer_without_languages_refuses_one(parakeet):
    loader = type(parakeet[1]).__name__.replace("Parakeet", "AutoModel")
    with pytest.raises(TorchknError, match="takes no language"):
        TransducerModel(str(parakeet[0]), "cpu", None, loader, "de")


def test_nemotron_hears_in_the_language_that_it_is_given(tmp_path):
    library, tokenizers = pytest.importorskip("transformers"), pytest.importorskip("tokenizers")
    if not hasattr(library, "Nemotron3_5AsrForRNNT"):
        pytest.skip("this version of transformers has no Nemotron")
    encoder = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    encoder |= {"intermediate_size": 16, "subsampling_conv_channels": 4, "num_mel_bins": 128}
    sizes = {"vocab_size": 3, "blank_token_id": 2, "decoder_hidden_size": 16}
    config = library.Nemotron3_5AsrConfig(encoder_config=encoder, **sizes)
    model, extractor = library.Nemotron3_5AsrForRNNT(config).eval(), library.LasrFeatureExtractor()
    words = tokenizers.models.WordLevel({"<unk>": 0, "▁a": 1, "<blank>": 2}, "<unk>")
    tokenizer = library.PreTrainedTokenizerFast(tokenizer_object=tokenizers.Tokenizer(words))
    library.Nemotron3_5AsrProcessor(
        extractor, tokenizer, prompt_dictionary={"de": 9, "fr": 8}
    ).save_pretrained(tmp_path)
    model.save_pretrained(tmp_path)
    samples = np.random.default_rng(0).normal(0, 0.1, 16000).astype(np.float32)
    inputs, heard = extractor(samples, sampling_rate=16000, return_tensors="pt"), []
    for language, prompt in (("de", 9), ("fr", 8), (None, config.default_prompt_id)):
        own = TransducerModel(str(tmp_path), "cpu", None, "AutoModelForRNNT", language)
        heard.append(own.hear([samples]))
        expected = model.get_audio_features(**inputs, prompt_ids=torch.tensor([prompt]))
        assert_close(heard[-1], expected.pooler_output[0].detach(), 1e-6)
    assert np.abs(heard[0] - heard[1]).max() > 1e-4
    with pytest.raises(TorchknError, match="one of de fr"):
        torchkn.SpeechRecogniser(tmp_path, device="cpu", language="xx")
    with torch.no_grad():
        model.joint.head.bias[1] += 99
    model.save_pretrained(tmp_path)
    assert torchkn.SpeechRecogniser(tmp_path, language="de")(samples, 16000).text.startswith("a a")
