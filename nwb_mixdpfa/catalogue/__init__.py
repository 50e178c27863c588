"""One object for each question. The command line, the store, the report and the summary all walk this list.

Every file here is imported for ``--help``, so each imports NumPy and the like only inside its functions.
"""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

from .question import Question


@cache
def questions() -> dict[str, Question]:
    """Those that the files of this folder define, by name, in the order in which they are shown."""
    found = []
    for file in iter_modules(__path__, f"{__name__}."):
        for value in vars(import_module(file.name)).values():
            if isinstance(value, type) and Question in value.__mro__[1:] and value.__module__ == file.name:
                found.append(value())
    return {question.name: question for question in sorted(found, key=lambda question: question.place)}


def question_of(stored_name: object) -> Question | None:
    """The question whose answer is stored under this name, such as "tuning:speed". None for a user's own table."""
    return questions().get(str(stored_name).partition(":")[0])
