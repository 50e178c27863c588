"""From a template to a page on disk."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from .._version import __version__
from ..core.atomic import StrPath, check_writable, replacing
from ..core.errors import InputError


def check_report(path: StrPath, *, overwrite: bool) -> None:
    """Refuse a place where a page cannot or should not be written."""
    if Path(path).suffix.lower() not in (".html", ".htm"):  # with overwrite, a slip could cost a recording
        raise InputError(f"A report is an HTML page, so {path} should end in .html.")
    check_writable(path, overwrite=overwrite)


def template_text(name: str) -> str:
    return files(__package__).joinpath("templates").joinpath(name).read_text("utf-8")


def render(template: str, path: StrPath, overwrite: bool, **context: Any) -> Path:
    loader = jinja2.FunctionLoader(template_text)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = _number
    environment.policies["json.dumps_kwargs"] = {"allow_nan": False}
    worded = environment.filters["worded"] = context.pop("worded", lambda part: part)
    page = worded(environment.get_template(template).render(version=__version__, **context))
    with replacing(path, overwrite=overwrite) as temporary:
        temporary.write_text(page, "utf-8", errors="replace")
    return Path(path)


def _number(value: float | None, digits: int = 2) -> str:
    return "–" if value is None or pd.isna(value) else f"{value:.{digits}f}"
