"""Small pieces of prose."""


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 unit" or "1,200 units"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
