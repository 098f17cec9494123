"""The beam search of transformers' `generate`, on a Whisper decoder that repeats no work.

`generate` holds the keys and values of the audio once for each beam, and copies them at each step.
Here a piece's beams are its queries into one copy, and a piece leaves the batch when it is done.
"""

from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from torchkn.runtime.extras import require

_DEFAULT_LENGTH = 20  # transformers', for a model whose settings give none


def _heads(attention: Any, states: Tensor) -> Tensor:  # [B, T, width] to [B, heads, T, head width]
    return states.unflatten(2, (attention.num_heads, -1)).transpose(1, 2)


def _keys_values(attention: Any, states: Tensor) -> Tensor:
    return torch.stack([_heads(attention, f(states)) for f in (attention.k_proj, attention.v_proj)])


def _attend(attention: Any, states: Tensor, cache: Tensor, causal: bool = False) -> Tensor:
    """Rows of `states` that share a row of `cache` are joined, as one row of more queries."""
    queries = _heads(attention, attention.q_proj(states).view(cache.shape[1], -1, states.shape[2]))
    mixed = scaled_dot_product_attention(queries, cache[0], cache[1], is_causal=causal)
    return attention.out_proj(mixed.transpose(1, 2).reshape(states.shape))


class _CachedDecoder:
    def __init__(self, model: Any, encoded: Tensor) -> None:
        self._decoder, self._output = model.get_decoder(), model.get_output_embeddings()
        self._audio = [_keys_values(each.encoder_attn, encoded) for each in self._decoder.layers]
        self._text: list[Tensor] = []  # both are [2, rows, heads, length, head width] by layer

    def logits(self, ids: Tensor) -> Tensor:
        """[rows, V] for the token after `ids`: the prompts at first, then one token longer."""
        decoder, past, self._text = self._decoder, self._text, []
        new = slice(ids.shape[1] - 1 if past else 0, ids.shape[1])
        states = decoder.embed_tokens(ids[:, new]) + decoder.embed_positions.weight[new]
        for layer, audio in zip(decoder.layers, self._audio, strict=True):
            text = _keys_values(layer.self_attn, normed := layer.self_attn_layer_norm(states))
            self._text.append(torch.cat([past.pop(0), text], 3) if past else text)
            states += _attend(layer.self_attn, normed, self._text[-1], causal=not new.start)
            states += _attend(layer.encoder_attn, layer.encoder_attn_layer_norm(states), audio)
            states += layer.fc2(layer.activation_fn(layer.fc1(layer.final_layer_norm(states))))
        return self._output(decoder.layer_norm(states[:, -1])).float()

    def keep(self, pieces: list[int], rows: Tensor) -> None:
        self._text = [each.index_select(1, rows) for each in self._text]
        for each, (new, old) in product(self._audio, enumerate(pieces)):
            if new != old:
                each[:, new] = each[:, old]
        self._audio = [each[:, : len(pieces)] for each in self._audio]


def _processors(config: Any, prompts: Tensor, times: bool) -> list[Any]:
    """Those that `generate` makes from a model's settings."""
    kinds, begin, found = require("transformers", "audio").generation, prompts.shape[1], []
    if config.repetition_penalty not in (None, 1):
        found.append(kinds.RepetitionPenaltyLogitsProcessor(config.repetition_penalty))
    if config.no_repeat_ngram_size:
        found.append(kinds.NoRepeatNGramLogitsProcessor(config.no_repeat_ngram_size))
    never = prompts.new_tensor(config.suppress_tokens or [])
    first = torch.cat([never, prompts.new_tensor(config.begin_suppress_tokens or [])])
    found.append(
        lambda ids, x: x.index_fill(1, never if ids.shape[1] > begin else first, -torch.inf)
    )
    return [*found, kinds.WhisperTimeStampLogitsProcessor(config, begin)] if times else found


def beam_search(
    model: Any, encoded: Tensor, ids: Tensor, processors: list[Any], beams: int, times: bool
) -> list[tuple[float, list[int]]]:
    """The best (score, tokens) after each prompt in `ids`. With one beam, the search is greedy."""
    config, decoder, begin = model.generation_config, _CachedDecoder(model, encoded), ids.shape[1]
    processors = _processors(config, ids, times) + processors
    ends = ids.new_tensor(config.eos_token_id).view(-1)
    penalty = 1 if config.length_penalty is None else config.length_penalty
    limit = begin + (config.max_new_tokens or config.max_length or _DEFAULT_LENGTH)
    limit = min(limit, model.config.max_target_positions)
    finished: list[list[tuple[float, list[int]]]] = [[] for _ in ids]
    active, totals = finished, torch.zeros(len(ids), 1, device=ids.device)
    while active and ids.shape[1] < limit:
        scores = decoder.logits(ids)
        if beams > 1:
            scores = scores.log_softmax(1)
        else:  # greedy search gives its processors the logits
            totals -= scores.logsumexp(1, True)
        for processor in processors:
            scores = processor(ids, scores)
        totals, best = (scores + totals).view(len(active), -1).topk((1 + len(ends)) * beams)
        firsts = torch.arange(0, len(ids), len(ids) // len(active), device=ids.device)
        rows, tokens = firsts[:, None] + best // scores.shape[1], best % scores.shape[1]
        ids = torch.cat([ids[rows], tokens[..., None]], 2)  # [pieces, candidates, length]
        ended = torch.isin(tokens, ends) | (ids.shape[2] >= limit)
        means = (totals / (ids.shape[2] - begin) ** penalty).tolist()
        for k, rank in ended[:, :beams].nonzero().tolist():
            found = means[k][rank], ids[k, rank, begin:].tolist()
            active[k][:] = sorted([*active[k], found], reverse=True)[:beams]
        # A piece goes on while its best open beam, if it ended now, would be among those finished.
        order = ended.byte().argsort(dim=1, stable=True)[:, :beams]
        kept = [
            k
            for k, (own, rank) in enumerate(zip(active, order[:, 0].tolist(), strict=True))
            if len(own) < beams or (not config.early_stopping and means[k][rank] > own[-1][0])
        ]
        chosen, active = (ids.new_tensor(kept)[:, None], order[kept]), [active[k] for k in kept]
        ids, totals = ids[chosen].flatten(0, 1), totals[chosen].view(-1, 1)
        decoder.keep(kept, rows[chosen].flatten())
    return [own[0] for own in finished]
