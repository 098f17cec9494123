"""Inputs that go through Triton's interpreter here, and through CUDA where there is a GPU."""

import torch
from speech import CORPUS
from support import ROOT, TEST, TRAIN, VALID

import torchkn


def models_of_each_kind():
    plain = torchkn.train(TRAIN, 4)
    mixture = torchkn.mix([plain, torchkn.train(VALID, 2)], valid=TEST, by_context=True, cache=5)
    skip = [
        torchkn.train(TRAIN, 3, smoothing="glm", skip_weights=name) for name in ("uniform", "gated")
    ]
    return [plain, torchkn.quantize(plain, 6), torchkn.train(TRAIN, 1), mixture, *skip]


def small_tokenizer(opening="<s>"):
    """It has control tokens, as Whisper's has."""
    from transformers import PreTrainedTokenizerFast

    return PreTrainedTokenizerFast(
        tokenizer_file=str(ROOT / "tests/data/v3/tokenizer.json"),
        bos_token=opening,
        eos_token="</s>",
        unk_token="<unk>",
        extra_special_tokens=["<|en|>", "<|startoftranscript|>"],
    )


def token_model(tokenizer, order=4, through=None, **options):
    """With `through`, it is saved in that file and read back, and so has ids of its own."""
    lm = torchkn.train(CORPUS, order, tokenizer=tokenizer)
    if through is None:
        return lm
    lm.save(through, **options)
    return torchkn.load(through, tokenizer=tokenizer)


def fusion_cases(folder):
    """(processor, ids, scores), with control tokens, new sentences and forbidden tokens."""
    tokenizer, seeded = small_tokenizer(), torch.Generator().manual_seed(0)
    size, plain = len(tokenizer), token_model(tokenizer)
    imported = token_model(tokenizer, 3, folder / "m.arpa", nemo=True)
    skipped, opening = tokenizer.convert_tokens_to_ids(["<|en|>", "<|startoftranscript|>"])
    ids = plain.encode([" ".join(CORPUS[k : k + 3]) for k in range(6)]).ids.long()[:60].view(6, 10)
    ids[1, 5:7], ids[2, 6], ids[3, :7], ids[4, 7], ids[5, 7] = (
        skipped,
        opening,
        skipped,
        1,
        size + 3,
    )
    for lm, weight, bonus, mode, length, width, kind in (
        (plain, 0.5, 0.25, "log-linear", 8, size + 5, torch.float32),
        (plain, -0.5, 0, "log-linear", 2, size, torch.float16),
        (plain, 0, 1, "log-linear", 0, size - 1, torch.float32),
        (plain, 0.4, 0.25, "linear", 8, size + 5, torch.float32),
        (imported, 1, 0, "linear", 8, size, torch.float32),
        (imported, -1, 0, "log-linear", 8, size, torch.float32),
        (token_model(tokenizer, 1), 1, 0, "log-linear", 8, size, torch.float32),
    ):
        scores = 3 * torch.randn(6, width, generator=seeded)
        scores[0, 5:9] = scores[1, :skipped] = scores[2] = -torch.inf
        processor = torchkn.ShallowFusion(lm, tokenizer, weight, bonus, mode=mode)
        yield processor, ids[:, :length], scores.to(kind)
