"""How long a fit's chains are by default, and what they will cost."""

import numpy as np

from ..core.settings import Settings
from ..sampler.interface import Length

PAPER_CHAIN = Length(warmup=500, draws=1000)
HALVES = 64  # searches, each in a part of the time; with far fewer, the groups of real recordings repeat less
_MANY_UNITS = 120  # beyond which populations get half as many, as each costs more and large ones vary less

# For the estimate of time alone, on one core of a server processor, from tidy simulations to real recordings.
_EXTRA_UNITS, _EXTRA_BINS = 100, 1500  # are added, as small fits cost more than their share
_COUNT_SECONDS = (2e-6, 12e-6)  # for one unit in one bin, to describe the populations
_SEARCH_SECONDS = (3e-4, 14e-4)  # for one unit in one search, with up to
_PLAIN_UNITS = 600  # units, beyond which searches cost the square
_SURVEY_SEARCHES = 20  # that the choice of the background is worth
_SERIAL_SHARE = 0.5  # of the default method
_FINE_SECONDS = (1e-6, 4e-6)  # for one unit in one bin, in all
_PAPER_SECONDS = (0.6e-6, 2.4e-6)  # for one unit in one bin and iteration


def chain_length(given: Settings, n_units: int) -> Length:
    """Fill in the lengths that are not given."""
    searches = HALVES // 2 if given.resolution == "coarse" and n_units > _MANY_UNITS else HALVES
    usual = PAPER_CHAIN if given.method == "paper" else Length(0, 2 * -(-searches // (2 * given.chains)))
    warmup = usual.warmup if given.warmup is None or given.resolution == "fine" else given.warmup
    return Length(warmup, usual.draws if given.draws is None else given.draws)


def run_lengths(settings: Settings) -> dict[int, Length]:
    """Every chain of a fit, by its number. Restarts have no use for a warm-up."""
    return dict.fromkeys(range(settings.chains), Length(settings.warmup * (settings.method == "paper"), settings.draws))


def rough_seconds(settings: Settings, shape: tuple[int, ...], cores: int) -> np.ndarray:
    """Between what times on the clock a fit usually takes."""
    (n_units, n_bins), cores = shape, min(cores, settings.chains)
    if settings.method == "paper":
        return (
            np.array(_PAPER_SECONDS) * n_units * n_bins * settings.chains * (settings.warmup + settings.draws) / cores
        )
    size = (n_units + _EXTRA_UNITS) * (n_bins + _EXTRA_BINS)
    seconds = np.array(_FINE_SECONDS if settings.resolution == "fine" else _COUNT_SECONDS) * size
    if settings.resolution == "coarse":
        searches = settings.chains * settings.draws + _SURVEY_SEARCHES
        seconds += np.array(_SEARCH_SECONDS) * searches * n_units * max(n_units / _PLAIN_UNITS, 1)
    return seconds * (_SERIAL_SHARE + (1 - _SERIAL_SHARE) / cores)


def in_words(seconds: np.ndarray) -> str:
    """A range of times, rounded as far as it deserves."""

    def rounded(time: float) -> str:
        size, name = (3600, "h") if time >= 5400 else (60, "min") if time >= 55 else (1, "s")
        return f"{max(float(f'{time / size:.1g}'), 1):.0f} {name}"

    return "roughly " + " to ".join(dict.fromkeys(map(rounded, seconds)))
