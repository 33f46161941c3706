"""Byte counts in words, for messages."""


def spell_bytes(count: float) -> str:
    """Return a size to three digits, in decimal units.

    >>> spell_bytes(8 * 1024**2)
    '8.39 MB'
    """
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} EB"
