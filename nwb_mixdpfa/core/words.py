"""Small pieces of prose, and names that stay apart."""

import re
from collections.abc import Container, Iterable
from typing import Any


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Such as "1 unit" or "1,200 units"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def of_assemblies(text: str, theirs: Iterable[object] = ()) -> str:
    """Our sentences about populations, said of assemblies. Any of the user's own names in them stay as they are."""
    kept = sorted({str(name) for name in theirs if "opulation" in str(name)}, key=len, reverse=True)

    def swap(match: re.Match[str]) -> str:
        if not match["first"]:
            return match[0]
        article = f"{match['article']}n " if match["article"] else ""
        return article + ("A" if match["first"] == "P" else "a") + ("ssemblies" if match["plural"] else "ssembly")

    ours = r"\b(?:(?P<article>[Aa]) )?(?P<first>[Pp])opulation(?P<plural>s?)\b"
    return re.sub("|".join([*map(re.escape, kept), ours]), swap, text)


def exact(number: float) -> str:
    """A number in its short form, unless that would be another number."""
    return f"{number:g}" if float(f"{number:g}") == number else repr(float(number)).removesuffix(".0")


def distinct(values: Iterable[Any]) -> list[str]:
    """Values as text. Whole numbers are exact, and fractions have as many digits as tell them apart."""
    values = [value.item() if hasattr(value, "item") else value for value in values]
    fractions = {value for value in values if isinstance(value, float) and not value.is_integer()}
    numbers = {value for value in values if isinstance(value, float)}

    def text(value: Any, digits: int) -> str:
        return f"{value:.{digits}g}" if value in fractions else exact(value) if value in numbers else str(value)

    digits = next((n for n in range(6, 17) if len({text(number, n) for number in numbers}) == len(numbers)), 17)
    return [text(value, digits) for value in values]


def apart(name: str, taken: Container[Any], prefix: str) -> str:
    """A user's name for a column, with the prefix before it as often as it takes to be none of ours."""
    while name in taken:
        name = prefix + name
    return name
