"""Allen Neuropixels sessions by id."""

from typing import Any

from ...core.session import Session
from ..sources import FilePath, load
from .allen_cache import cached_file


def load_allen(
    session_id: int | str,
    cache_dir: FilePath = "allen_cache",
    *,
    base_url: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Session:
    """Load a session of Allen's Visual Coding or Visual Behavior Neuropixels data, downloading 2 to 3 GB if need be.

    Visual Coding's quality criteria apply, as in allensdk, and remove many units. ``filters=False`` keeps them.

    Args:
        session_id: such as 719161530 (Visual Coding) or 1044385384 (Visual Behavior).
        cache_dir: laid out as allensdk's cache is, so an existing one can be named. An interrupted download resumes.
        base_url: a mirror with ``session_<id>/session_<id>.nwb`` below it, or for Visual Behavior
            ``behavior_ecephys_sessions/<id>/ecephys_session_<id>.nwb``. By default the environment variable
            ``NWB_MIXDPFA_ALLEN_URL``, or else the Allen Institute's public bucket.
        progress: show a bar while downloading.
        **options: those of ``load``.

    Examples:
        >>> allen = mx.load_allen(719161530, cache_dir="allen_cache")
        >>> "VISp" in set(allen.units["region"])
        True
    """
    return load(cached_file(session_id, cache_dir, base_url, progress), **options)
