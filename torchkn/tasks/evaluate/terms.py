"""Counting the terms that transcripts found, missed and falsely wrote."""

from collections import Counter
from collections.abc import Container, Iterable
from typing import Any

from torchkn.text.phrases import PhraseMatcher

_SHOWN = 5  # terms of each kind that a summary names


def count_terms(
    matcher: PhraseMatcher, terms: Container[str], texts: Iterable[str], references: Iterable[str]
) -> dict[str, dict[str, int]]:
    """How often each term was found, missed and false, utterance by utterance."""
    counts = {kind: Counter[str]() for kind in ("found", "missed", "false")}
    for pair in zip(texts, references, strict=True):
        values = ((match.value for match in matcher.find(text)) for text in pair)
        written, said = (Counter(each for each in own if each in terms) for own in values)
        counts["found"] += written & said
        counts["missed"] += said - written
        counts["false"] += written - said
    return {kind: dict(own.most_common()) for kind, own in counts.items()}


def terms_summary(counts: dict[str, Any]) -> str:
    parts = []
    for kind, own in counts.items():
        named = ", ".join([f"{term!r} {n}" for term, n in own.items()][:_SHOWN])
        named += ", ..." * (len(own) > _SHOWN)
        listed = f" ({named})" if own and kind != "found" else ""
        parts.append(f"{sum(own.values()):,} {kind}{listed}")
    return f"terms: {'; '.join(parts)}"
