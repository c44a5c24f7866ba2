"""Quantities as people read them."""


def format_bytes(count: float) -> str:
    """A size in decimal units, to three figures."""
    units = ["B", "kB", "MB", "GB", "TB"]
    while count >= 999.5 and len(units) > 1:
        count /= 1000
        del units[0]
    return f"{count:.3g} {units[0]}"
