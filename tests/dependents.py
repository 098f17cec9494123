"""Other projects' code that imports `kenlm` or `pyctcdecode`. `test_compat.py` runs it.

    python tests/dependents.py FOLDER NAME...

It prints the results of each named function as JSON, with the modules that those imports gave.
"""

import json
import multiprocessing
import sys
from pathlib import Path

import numpy as np
from speech import LETTERS, misheard, spoken

SENTENCES = ["the cat sat on the mat", "a dog can't see new york", "zebras, 12 of them"]
LOGITS = [
    spoken(LETTERS, misheard("the ", "c", "k", "at sat")),
    spoken(LETTERS, misheard("a ", "d", "t", "og ate the fish")),
]


def transformers(folder):
    import torch
    import transformers as library
    from pyctcdecode import BeamSearchDecoderCTC

    name = str(folder / "speech")
    extractor = library.Wav2Vec2FeatureExtractor.from_pretrained(name)
    tokenizer = library.Wav2Vec2CTCTokenizer.from_pretrained(name)
    decoder = BeamSearchDecoderCTC.load_from_dir(name)
    processor = library.Wav2Vec2ProcessorWithLM(extractor, tokenizer, decoder)
    batch = np.full((2, len(LOGITS[1]), len(LETTERS)), -100.0, np.float32)
    for row, logits in zip(batch, LOGITS, strict=True):
        row[: len(logits)] = logits
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pooled = processor.batch_decode(batch, pool, output_word_offsets=True)
    own_pool = processor.batch_decode(batch, num_processes=1, n_best=1, beta=0.25)
    unweighted = processor.decode(LOGITS[0], alpha=0.0)
    processor.save_pretrained(saved := folder / "saved by the processor")
    again = BeamSearchDecoderCTC.load_from_dir(str(saved))

    pipeline = library.pipeline("automatic-speech-recognition", name, device="cpu")
    pipeline.model.lm_head.register_forward_hook(lambda *_: torch.from_numpy(LOGITS[0])[None])
    heard = pipeline(np.ones(320 * len(LOGITS[0]) + 80, np.float32), return_timestamps="word")
    results = [dict(each) for each in (pooled, own_pool, unweighted)]
    return [*results, processor.language_model.beta, again.decode(LOGITS[0]), heard]


def datatrove(folder):
    from datatrove.utils import perplexity

    # It would download these two files.
    perplexity.cached_asset_path_or_download = lambda url: str(folder / url.rsplit("/", 1)[1])
    model = perplexity.KenlmModel.from_pretrained("wikipedia", "en")
    return [model.get_perplexity(each) for each in SENTENCES]


def espnet(folder):
    import torch
    from espnet.nets.beam_search import BeamSearch
    from espnet.nets.scorers.ngram import NgramFullScorer

    tokens = ["<blank>", "the", "cat", "dog", "sat", "on", "mat", "zebra", "<eos>"]
    scorers, end = {"ngram": NgramFullScorer(str(folder / "words.arpa"), tokens)}, len(tokens) - 1
    search = BeamSearch(scorers, {"ngram": 1.0}, 4, len(tokens), end, end, tokens)
    found = search(torch.zeros(8, 1), maxlenratio=1.0)
    return [(each.yseq.tolist(), float(each.score)) for each in found[:3]]


if __name__ == "__main__":
    results = {name: globals()[name](Path(sys.argv[1])) for name in sys.argv[2:]}
    modules = [
        getattr(sys.modules.get(name), "__name__", None) for name in ("kenlm", "pyctcdecode")
    ]
    print(json.dumps({"modules": modules} | results, default=float))
