"""Which fits an answer was worked out from. The answer carries their digests, so that it is not taken for another's."""

import hashlib
import warnings
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from ..core.errors import InputError
from ..core.result import Fit, is_fine
from ..core.words import of_assemblies

_KEY = "fits"  # of an answer's attrs
_Function = TypeVar("_Function", bound=Callable[..., Any])


def digest(fit: Fit) -> str:
    """A digest of the populations, a dash, and one of the counts and estimates.

    It is kept in users' files, so the same fit must give the same digest in every release.
    """
    members = fit.units["cluster"][fit.units["clustered"]]
    populations = ascii(sorted((str(unit), int(label)) for unit, label in members.items())).encode()
    counts = np.nan_to_num(fit.counts.values)
    parts = (
        *(counts.sum(axis=axis, dtype=float) for axis in (0, 1)),  # exact, as they are whole
        fit.units["offset"].to_numpy(float),
        fit.draws["log_density"].values.ravel(),
    )
    numbers = (np.nan_to_num(np.concatenate(parts)) + 0.0).astype("<f8").tobytes()
    return "-".join(hashlib.sha256(part).hexdigest()[:12] for part in (populations, numbers))


def signed(question: _Function) -> _Function:
    """Have a function, whose first argument is ``fit`` or ``fits``, note them in its answer."""

    @wraps(question)
    def ask(*args: Any, **options: Any) -> Any:
        answer = question(*args, **options)
        given: Any = args[0] if args else options.get("fit", options.get("fits"))
        if hasattr(given, "attrs"):  # itself an answer
            _attrs(answer)[_KEY] = given.attrs.get(_KEY, "")
            return answer
        fits = given.values() if isinstance(given, Mapping) else [given]
        _attrs(answer)[_KEY] = " ".join(map(digest, fits))
        if all(map(is_fine, fits)):
            attrs = _attrs(answer)
            attrs["resolution"] = "fine"
            if "finding" in attrs:
                names = [value for key, value in attrs.items() if key != "finding" and isinstance(value, str)]
                attrs["finding"] = of_assemblies(attrs["finding"], names)
        return answer

    return cast(_Function, ask)


def check_origin(name: str, answer: Any, epoch: str, fit: Fit) -> None:
    """Refuse an answer about other populations, and warn of one about another fit of these. Unsigned ones pass."""
    origins = str(_attrs(answer).get(_KEY, "")).split()
    if not origins or (own := digest(fit)) in origins:
        return
    if own.partition("-")[0] not in [origin.partition("-")[0] for origin in origins]:
        raise InputError(f"{name!r} of {epoch!r} is not about this fit's populations. Work it out again from this fit.")
    warnings.warn(
        f"{name!r} was worked out from another fit than that of {epoch!r}, with the same populations. If that fit has "
        "been replaced, work it out again.",
        stacklevel=2,
    )


def _attrs(answer: Any) -> dict[Any, Any]:
    holder = answer if hasattr(answer, "attrs") else getattr(answer, "matrices", None)  # a Comparison has those
    return getattr(holder, "attrs", {})
