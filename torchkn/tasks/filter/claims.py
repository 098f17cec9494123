"""Making sure that a run replaces only what came from the same shard, and never another's work.

Beside each output, a record names the shard that it comes from. A run also lists its outputs in a
file that lasts only as long as the run does, so that runs on different shards can share a folder.
"""

import json
import os
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from torchkn.errors import TorchknError
from torchkn.runtime.locks import locked
from torchkn.runtime.scratch import remove_dead, scratch_file
from torchkn.tasks.filter.state import read_record, write_record

STATE = ".torchkn"  # the folder, beside the outputs, that holds what is known about them
_RUN = "run."


def _record(out: str) -> Path:
    name = os.fsencode(os.path.basename(out))[:200].decode("utf-8", "ignore")
    return Path(out).parent / STATE / f"{name}.source"


def _comes_from(out: str, source: str) -> bool:
    return bool(read_record(_record(out)) == source)


def _is_damaged(out: str) -> bool:
    return _record(out).exists() and not isinstance(read_record(_record(out)), str)


def check_claim(out: str, source: str) -> None:
    """The last look before an output takes its name, for disks whose locks do not work."""
    if not _comes_from(out, source):
        raise TorchknError(f"{out}: another run has begun to write this; give another --out")


@contextmanager
def claiming(folder: Path, sources: dict[str, str], written: Container[str] = ()) -> Iterator[None]:
    """Reserve outputs below a folder. `sources` gives the shard of each.

    `written` are those known to have been written from their shard, if their record is damaged.
    """
    (state := folder / STATE).mkdir(parents=True, exist_ok=True)
    names = [os.path.relpath(out, folder) for out in sources]
    with ExitStack() as stack:
        with locked(state / "lock"):
            remove_dead(state, _RUN)
            for other in state.glob(f"{_RUN}torchkn-*.partial"):
                taken = set[str]()
                with suppress(FileNotFoundError, ValueError):  # it has just ended
                    taken = set(json.loads(other.read_bytes()))
                if name := next((name for name in names if name in taken), None):
                    raise TorchknError(
                        f"{folder / name}: another run is writing this; give another --out, or "
                        f"remove {other} if that run has ended"
                    )
            fresh = {out: source for out, source in sources.items() if not _comes_from(out, source)}
            for out in filter(os.path.exists, fresh):
                if not (out in written and _is_damaged(out)):
                    raise TorchknError(
                        f"{out}: exists, and was not filtered from {fresh[out]}; give another --out"
                    )
            _, file = stack.enter_context(scratch_file(state, _RUN))
            file.write(json.dumps(names).encode())
            file.flush()
            for out, source in fresh.items():
                _record(out).parent.mkdir(parents=True, exist_ok=True)
                write_record(_record(out), source)
        yield
