"""What `score` needs for records of several lines, and for its page."""

import re
from argparse import Namespace

from torchkn.models.running.engine import Engine
from torchkn.runtime.arrays import Array
from torchkn.runtime.files import check_not_input, check_writable, write_lines
from torchkn.tasks.filter.meters import Perplexities, line_offsets
from torchkn.tasks.page import Shown, figure, page, section
from torchkn.text.reader import Block
from torchkn.text.recipes import INNER_BREAK

_BREAKS = re.compile(rb"%s[\s%s]*" % (INNER_BREAK, INNER_BREAK))


class Documents:
    def __init__(self, arguments: Namespace, engine: Engine, records: bool, most: int) -> None:
        self._path, self._meter, self._records = arguments.html, Perplexities(engine), records
        self._most = most if arguments.html else 0
        self._shown: list[tuple[str, bytes]] = []
        self._starts: dict[int, Array] = {}
        if arguments.html:
            check_not_input(arguments.html, [*arguments.files, arguments.model])
            check_writable(arguments.html)

    def split(self, block: Block) -> Block:
        """From a document on each line to a sentence on each. A document's blank lines go."""
        lines, name = block.data.split(b"\n")[:-1], block.name.removesuffix(" (its text)")
        for number, line in enumerate(lines[: self._most - len(self._shown)], block.line):
            text = line.replace(INNER_BREAK, b"\n") if self._records else line
            self._shown.append((f"{name}:{number}", text))
        if self._records and not self._meter.rounded:
            lines = [_BREAKS.sub(b"\n", line.strip(b" \t\r" + INNER_BREAK)) for line in lines]
            block = block._replace(data=self._meter.block(lines).data)
        if self._records:
            self._starts[id(block)] = line_offsets(lines)
        return block

    def starts(self, block: Block) -> Array:
        """The first sentence of each document of a block from `split`."""
        return self._starts.pop(id(block))

    def write_page(self) -> None:
        scores = self._meter([text for _, text in self._shown]).perplexities
        shown = [
            Shown(f"{name}, perplexity {figure(score)}", text.decode())
            for (name, text), score in zip(self._shown, scores.tolist(), strict=True)
            if text.strip()
        ]
        parts = [section("", shown, self._meter.explain)]
        write_lines(self._path, [page("Each word's surprise", parts)])
