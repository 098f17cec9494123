"""Sizes of memory: reading them, printing them, and finding how much there is."""

import ctypes
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

from torchkn.errors import TorchknError

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CACHES = Path("/sys/devices/system/cpu/cpu0/cache")


def parse_size(size: int | str) -> int:
    """Bytes, from a number of them or from `512M`, `1.5G`, `2GiB` or `80%`."""
    if not isinstance(size, str):
        return int(size)
    match = re.fullmatch(r"(\d+\.?\d*)\s*(?:(%)|([kmgt]?)(?:i?b)?)", size.strip().lower())
    if not match:
        raise TorchknError(f"{size!r} is not a size; write it like 512M or 4G")
    unit = usable_memory() / 100 if match[2] else 1024 ** " kmgt".index(match[3] or " ")
    return int(float(match[1]) * unit)


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.{0 if unit == 'B' else 1}f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"


@cache
def second_cache_bytes() -> int:
    """The size of a core's second cache, or a usual size where the system does not say."""
    for folder in _CACHES.glob("index*"):
        with suppress(OSError, ValueError, TorchknError):
            if int((folder / "level").read_text()) == 2:
                return parse_size((folder / "size").read_text())
    return 1 << 20


def resident_memory() -> int:
    import psutil

    return int(psutil.Process().memory_info().rss)


def release_freed_memory() -> None:
    """glibc keeps what threads have freed for their own later use, unless it is asked for it."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _container_limits() -> list[int]:
    """The limits of this process's control groups and their parents, versions 1 and 2."""
    try:
        groups = [Path(line.split(":", 2)[2]) for line in _OWN_CGROUPS.read_text().splitlines()]
    except (OSError, IndexError):
        return []
    limits = []
    for folder in {str(each).lstrip("/") for group in groups for each in (group, *group.parents)}:
        for name in (Path(folder, "memory.max"), Path("memory", folder, "memory.limit_in_bytes")):
            with suppress(OSError, ValueError):  # no such controller, or "max"
                limits.append(int((_CGROUP_ROOT / name).read_text()))
    return limits


def usable_memory() -> int:
    """How large this process may grow: what is free, within any container's limit."""
    import psutil

    return min([psutil.virtual_memory().available + resident_memory(), *_container_limits()])
