import copy
import itertools
import json
import pickle

import numpy as np
import pytest
from support import TEST, TRAIN, python

import torchkn
from torchkn import kenlm

ODD = ["", "  w0\tw1\n", "<s> w0 </s> w1", "w0 <unk> é", b"w0 \xff w1", " ".join(TRAIN[:400])]


@pytest.fixture(params=[2, 4])
def pair(request, tmp_path):
    real, order = pytest.importorskip("kenlm"), request.param
    torchkn.train(TRAIN, order, prune=[0, 0, 1][:order], out=(path := tmp_path / "m.arpa"))
    return (kenlm, kenlm.Model(path, kenlm.Config())), (real, real.Model(str(path), real.Config()))


def test_sentences_call_by_call(pair):
    (_, ours), (_, real) = pair
    assert (ours.order, ours.path, repr(ours)) == (real.order, real.path, repr(real))
    for line, bos, eos in itertools.product([*TEST, *ODD], (True, False), (True, False)):
        assert ours.score(line, bos, eos) == pytest.approx(real.score(line, bos, eos), rel=1e-5)
        for found, expected in zip(
            ours.full_scores(line, bos, eos), real.full_scores(line, bos, eos), strict=True
        ):
            assert found[0] == pytest.approx(expected[0], abs=1e-5) and found[1:] == expected[1:]
        assert ours.perplexity(line) == pytest.approx(real.perplexity(line), rel=1e-4)
    for word in ("w0", b"w0", "W0", "<unk>", "<s>", "</s>", "", "w0 "):
        assert (word in ours) == (word in real)


def test_states_call_by_call(pair):
    def run(module, lm):
        states, results = [], []
        for line, opening in itertools.product(TEST, (lm.BeginSentenceWrite, lm.NullContextWrite)):
            opening(state := module.State())
            for word in [*line.split(), "</s>"]:
                full = lm.BaseFullScore(state, word, after := module.State())
                assert lm.BaseScore(state, word, module.State()) == full.log_prob
                results.append((full.log_prob, full.ngram_length, full.oov))
                states.append(state := copy.copy(after))
        first = {}
        return np.array(results), [first.setdefault(state, len(first)) for state in states]

    (found, classes), (expected, real_classes) = (run(*each) for each in pair)
    assert np.allclose(found, expected, atol=1e-5) and classes == real_classes


def test_checkpoints_pickles_and_states(model, model_path, tmp_path):
    lm = pickle.loads(pickle.dumps(kenlm.LanguageModel(model_path)))
    assert lm.score(TEST[0]) == pytest.approx(float(model.score(TEST[0])) / np.log(10))
    lm.BeginSentenceWrite(begin := kenlm.State())
    lm.NullContextWrite(null := kenlm.State())
    assert (
        null == kenlm.State() != begin == copy.deepcopy(begin) == pickle.loads(pickle.dumps(begin))
    )
    assert sorted([begin, null]) == [null, begin] and begin > null
    with pytest.raises(OSError):
        kenlm.Model(tmp_path / "absent")
    torchkn.train(["A b"], 1, lowercase=True, out=tmp_path / "one")
    one = kenlm.Model(tmp_path / "one")
    assert "B" in one and one.BaseScore(null, "A", kenlm.State()) == pytest.approx(
        one.score("a", eos=False)
    )


DECODE = """
import json, sys
import numpy as np
if sys.argv[2] == "torchkn":
    sys.modules["kenlm"] = None
import pyctcdecode, torchkn
labels = ["", " ", "w", *"0123456789"]
weights = {"alpha": 0.7, "beta": 1.0}
if sys.argv[2] == "torchkn":
    lm = torchkn.ctc_language_model(sys.argv[1], **weights)
    decoder = pyctcdecode.BeamSearchDecoderCTC(pyctcdecode.Alphabet.build_alphabet(labels), lm)
else:
    path = sys.argv[1] if sys.argv[2] == "kenlm" else None
    decoder = pyctcdecode.build_ctcdecoder(labels, path, **weights)
rng, found = np.random.default_rng(0), []
for line in sys.argv[3:]:
    frames = [index for letter in line for index in (labels.index(letter), 0)]
    logits = rng.normal(0, 1, (len(frames), len(labels))) + 3.5 * np.eye(len(labels))[frames]
    found.append(decoder.decode(logits, beam_width=20))
print(json.dumps(found))
"""


def test_pyctcdecode_gives_the_same_text_without_kenlm(model, tmp_path):
    for name in ("kenlm", "pyctcdecode"):
        pytest.importorskip(name)
    model.save(tmp_path / "m.arpa")
    runs = [
        python("-c", DECODE, tmp_path / "m.arpa", name, *TEST[:8])
        for name in ("torchkn", "kenlm", "none")
    ]
    assert not any(run.returncode for run in runs), [run.stderr for run in runs]
    ours, real, without = (json.loads(run.stdout) for run in runs)
    assert ours == real != without
