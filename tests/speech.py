"""Made-up logits, and CTC as a textbook has it, for the tests of the decoders."""

import itertools
import json
import math
from collections import defaultdict

import numpy as np
import pytest

LETTERS = ["", " ", *"abcdefghijklmnopqrstuvwxyz'"]
CORPUS = [
    "the cat sat on the mat",
    "the cat ate the fish",
    "a dog sat on the log",
    "the dog can't see the cat",
    "we sat in new york",
    "a cat and a dog",
]


def spoken(labels, said, blank=0):
    """Log-probabilities in which each label takes a frame, and a blank follows it.

    An item of `said` is a label, or a mapping from several labels to their probabilities.
    """
    rows = np.full((2 * len(said), max(len(labels), blank + 1)), 1e-9)
    rows[1::2, blank] = 1
    for row, item in zip(rows[::2], said, strict=True):
        for label, chance in item.items() if isinstance(item, dict) else [(item, 1)]:
            row[labels.index(label)] = chance
    return np.log(rows).astype(np.float32)


def misheard(before, right, wrong, after):
    """Labels of which one is heard as `wrong`, a little more surely than as `right`."""
    return [*before, {right: 0.4, wrong: 0.6}, *after]


def noisy(text, seed, labels=LETTERS, clarity=6.0):
    """Logits that the greedy search often misreads."""
    frames = [index for letter in text for index in (labels.index(letter), 0)][:-1]
    noise = np.random.default_rng(seed).normal(0, 1.6, (len(frames), len(labels)))
    return (noise + clarity * np.eye(len(labels))[frames]).astype(np.float32)


def label_sequences(logits, blank=0):
    """The probability of every sequence of labels, summed over all of its alignments."""
    chances = np.exp(logits.astype(np.float64))
    chances = (chances / chances.sum(1, keepdims=True)).tolist()
    found = defaultdict(float)
    for path in itertools.product(range(logits.shape[1]), repeat=len(logits)):
        labels = tuple(label for label, _ in itertools.groupby(path) if label != blank)
        found[labels] += math.prod(row[label] for row, label in zip(chances, path, strict=True))
    return found


def all_texts(logits, writes, blank=0):
    """The log-probability of every text, where label k writes `writes[k]`."""
    found = defaultdict(float)
    for labels, chance in label_sequences(logits, blank).items():
        found[" ".join("".join(writes[k] for k in labels).split())] += chance
    return {text: math.log(chance) for text, chance in found.items()}


def speech_folder(folder, labels=LETTERS):
    """Save a tiny wav2vec2 with random weights, as the hub's models with a language model are."""
    library = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    sizes |= {"intermediate_size": 16, "conv_dim": [8] * 7, "num_conv_pos_embedding_groups": 2}
    config = library.Wav2Vec2Config(vocab_size=len(labels), **sizes)
    library.Wav2Vec2ForCTC(config).save_pretrained(folder)
    library.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    settings = json.loads((path := folder / "preprocessor_config.json").read_text())
    path.write_text(json.dumps(settings | {"processor_class": "Wav2Vec2ProcessorWithLM"}))
    names = [{"": "<pad>", " ": "|"}.get(each, each) for each in labels]
    (path := folder / "vocab.json").write_text(json.dumps({x: k for k, x in enumerate(names)}))
    special = {"bos_token": None, "eos_token": None, "unk_token": "<pad>"}
    library.Wav2Vec2CTCTokenizer(path, **special).save_pretrained(folder)
    return folder
