"""The limits that Linux control groups, version 1 or 2, put on this process.

Batch systems and containers use them, and neither the free memory nor the core count shows them.
"""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

SELF = Path("/proc/self")

# The files with the limit and the usage, and the prefix in memory.stat that counts subgroups too.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def free_memory(process: Path = SELF) -> dict[Path, int]:
    """Return the bytes left in each group that limits the process's memory."""
    free = {}
    for group in _groups("memory", process):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            limit, usage = _numbers(group / limit_file), _numbers(group / usage_file)
            if limit and usage:
                words = _read(group / "memory.stat").split()
                stat = dict(zip(words[::2], words[1::2], strict=False))
                # The usage includes cached files, which the kernel frees when memory runs short.
                cache = sum(int(stat.get(f"{prefix}{s}_file", 0)) for s in ("active", "inactive"))
                free[group] = max(limit[0] - usage[0] + cache, 0)
    return free


def cpu_quotas(process: Path = SELF) -> dict[Path, float]:
    """Return the CPU quota, in cores, of each group that limits the process's CPU time."""
    quotas = {}
    for group in _groups("cpu", process):
        numbers = _numbers(group / "cpu.max") or (
            _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        )
        if len(numbers) == 2:  # an unlimited quota is "max" or "-1", so only the period is read
            quotas[group] = numbers[0] / numbers[1]
    return quotas


def _groups(controller: str, process: Path) -> Iterator[Path]:
    """Yield the directories of the process's own groups and of their visible ancestors."""
    memberships = {}
    for line in _read(process / "cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            memberships["cgroup" if controllers else "cgroup2"] = PurePosixPath(name)
    for line in _read(process / "mountinfo").splitlines():
        fields = line.split(" ")
        top, mount_point, kind, options = fields[3], fields[4], fields[-3], fields[-1]
        if kind not in memberships or (kind == "cgroup" and controller not in options.split(",")):
            continue
        # A container may be shown only the subtree that starts at its own group.
        if memberships[kind].is_relative_to(top):
            inner = memberships[kind].relative_to(top)
            yield from (Path(mount_point, step) for step in (inner, *inner.parents))


def _numbers(path: Path) -> list[int]:
    return [int(word) for word in _read(path).split() if word.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
