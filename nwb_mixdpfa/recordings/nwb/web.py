"""Requests that are tried again, for as long as a busy server asks."""

import logging
import time
from collections.abc import Callable, Sequence
from datetime import datetime, timezone
from email.utils import parsedate_to_datetime
from typing import TypeVar

import requests

from ...core.errors import InputError

NO_CONNECTION = "the connection failed or timed out"
LONGEST_WAIT = 300.0
_TRIES_TO_CONNECT = 4  # a server that has never answered is more likely a wrong address, or no network
_log = logging.getLogger(__name__)
_T = TypeVar("_T")


class Interrupted(Exception):
    """A request failed in a way that another may not."""

    def __init__(self, reason: str, response: requests.Response | None = None) -> None:
        self.wait = 0.0 if response is None else _retry_after(response)
        super().__init__(f"{reason}, and asks for a pause of {self.wait:.0f} s" if self.wait > LONGEST_WAIT else reason)


class Refused(InputError):
    """The server's answer would be the same another time."""

    status = 0


def _retry_after(response: requests.Response) -> float:
    text = response.headers.get("Retry-After", "").strip()
    try:
        return (
            float(text)
            if text[:1].isdigit()
            else (parsedate_to_datetime(text) - datetime.now(timezone.utc)).total_seconds()
        )
    except (TypeError, ValueError):
        return 0.0


def pause(seconds: float | None, error: Exception) -> bool:
    """Wait before another try, and longer if the server has asked for that. False if there should be none."""
    asked = getattr(error, "wait", 0.0)
    if seconds is None or asked > LONGEST_WAIT:
        return False
    if (seconds := max(seconds, asked)) >= 5:
        _log.info("Trying again in %.0f s: %s.", seconds, reason(error))
    time.sleep(seconds)
    return True


def reason(error: Exception) -> str:
    """The library's own text is not shown, because it holds the whole address."""
    return str(error) if isinstance(error, Interrupted) else NO_CONNECTION


def check_status(response: requests.Response, name: str) -> None:
    status = response.status_code
    if status >= 500 or status in (408, 429):
        raise Interrupted(f"the server answered {status}", response)
    if status >= 400:
        advice = "If it is private or embargoed, download it first." if status in (401, 403) else "Check the address."
        error = Refused(f"{name} cannot be read: the server answered {status}. {advice}")
        error.status = status
        raise error


def persist(attempt: Callable[[], _T], name: str, pauses: Sequence[float], *, has_answered: bool = False) -> _T:
    """The result of the first try that is not interrupted."""
    remaining, n_tries = iter(pauses), 0
    while True:
        try:
            return attempt()
        except (requests.RequestException, Interrupted) as error:
            if isinstance(error, ValueError):
                raise InputError(f"The address {name} is malformed. Copy it again.") from None
            n_tries += 1
            has_answered = has_answered or isinstance(error, Interrupted)
            if (n_tries >= _TRIES_TO_CONNECT and not has_answered) or not pause(next(remaining, None), error):
                raise InputError(
                    f"{name} cannot be read: {reason(error)}. Check the address and the network."
                ) from None
