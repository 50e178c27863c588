"""From the addresses by which people know DANDI's files to those that serve them."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from urllib.parse import parse_qs, quote, unquote, urlencode, urlsplit

from ...core.errors import InputError
from ...core.selection import some
from .web import Refused

Fetch = Callable[[str], bytes]

# By the name that follows dandi://, the web site and the API.
INSTANCES = {
    "dandi": ("https://dandiarchive.org", "https://api.dandiarchive.org/api"),
    "dandi-sandbox": ("https://sandbox.dandiarchive.org", "https://api.sandbox.dandiarchive.org/api"),
    "ember-dandi": ("https://dandi.emberarchive.org", "https://api-dandi.emberarchive.org/api"),
    "ember-dandi-sandbox": ("https://dandi.sandbox.emberarchive.org", "https://api-dandi.sandbox.emberarchive.org/api"),
    "linc": ("https://lincbrain.org", "https://api.lincbrain.org/api"),
    "dandi-api-local-docker-tests": ("http://localhost:8085", "http://localhost:8000/api"),
}
_ID, _VERSION = r"(?P<dandiset>\d{6})", r"(?P<version>draft|\d+\.\d+\.\d+)"
_SERVER = r"(?P<server>https?://[^/]+(?:/api)?)"
_ASSET = r"assets/(?P<asset>[^/?.]+)(?P<download>/download)?(?:/info)?/?"
_FORMS = (
    rf"dandi://(?P<instance>[\w.-]+)/{_ID}(?:@{_VERSION})?(?:/(?P<path>.*))?",
    rf"(?:https?://identifiers\.org/)?DANDI:{_ID}(?:/{_VERSION})?",
    rf"(?:https?://(?:dx\.)?doi\.org/|doi:)10\.48324/dandi\.{_ID}(?:/{_VERSION})?",
    rf"{_SERVER}/(?:#/)?dandiset/{_ID}(?:/{_VERSION})?(?:/files)?/?(?:\?(?P<query>.*))?",
    rf"{_SERVER}/dandisets/{_ID}(?:/versions(?:/{_VERSION}(?:/assets)?)?)?/?(?:\?(?P<query>.*))?",
    rf"{_SERVER}/dandisets/{_ID}/versions/{_VERSION}/{_ASSET}",
    rf"(?P<server>https?://[^/]+/api)/{_ASSET}",
)
_MOST_PAGES = 20


class Asset(NamedTuple):
    url: str
    name: str | None  # an address that will mean the same file later, where the one given may not
    is_zarr: bool


def parse(address: str) -> dict[str, str] | None:
    """The parts of a DANDI address, or None for any other."""
    for form in _FORMS:
        if match := re.fullmatch(form, address, re.I):
            return {key: value for key, value in match.groupdict().items() if value}
    return None


def resolve(parts: dict[str, str], shown: str, fetch: Fetch) -> Asset:
    """The one NWB file that an address means. Without a version that is the latest published, or else the draft."""

    def ask(url: str) -> Any:
        try:
            return json.loads(fetch(url))
        except json.JSONDecodeError:
            raise InputError(f"The server of {shown} does not answer as DANDI does. Check the address.") from None

    api = _api(parts, fetch)
    dandiset = f"{api}/dandisets/{parts.get('dandiset')}"
    try:
        if "asset" in parts:
            base = f"{dandiset}/versions/{parts['version']}" if "dandiset" in parts else api
            url = f"{base}/assets/{parts['asset']}/"
            try:
                store = _zarr_store(ask(url))
            except Refused:
                store = None  # the download will say what is wrong
            return Asset(store or f"{url}download/", None, bool(store))
        version = parts.get("version")
        if version is None:
            version = (ask(f"{dandiset}/").get("most_recent_published_version") or {"version": "draft"})["version"]
        instance = next((name for name, (_, known) in INSTANCES.items() if known == api), None)
        listing = f"{dandiset}/versions/{version}/assets/"
        prefix = f"dandi://{instance}/{parts['dandiset']}@{version}/" if instance else f"{listing}?path="
        asset = _choose(parts, listing, shown, prefix, ask)
        url = f"{api}/assets/{asset['asset_id']}/"
        store = _zarr_store(ask(url)) if asset.get("zarr") or asset["path"].endswith(".zarr") else None
        name = prefix + asset["path"] if instance else url
        return Asset(store or f"{url}download/", name, bool(store))
    except (AttributeError, KeyError, TypeError):
        raise InputError(f"The server of {shown} does not answer as DANDI does. Check the address.") from None


def _api(parts: dict[str, str], fetch: Fetch) -> str:
    if "server" not in parts:
        name = parts.get("instance", "dandi").casefold()
        if name not in INSTANCES:
            raise InputError(f"There is no DANDI instance {name!r}. Choose among: {some(INSTANCES)}.")
        return INSTANCES[name][1]
    server = parts["server"]
    host = urlsplit(server).netloc.removeprefix("www.").removeprefix("gui.")
    for site, api in INSTANCES.values():
        if host in (urlsplit(site).netloc, urlsplit(api).netloc):
            return api
    if not server.endswith("/api"):
        for page in ("server-info", "api/info/"):
            try:
                return str(json.loads(fetch(f"{server}/{page}"))["services"]["api"]["url"]).rstrip("/")
            except (Refused, json.JSONDecodeError, KeyError, TypeError):
                continue
    return server.removesuffix("/api") + "/api"


def _choose(parts: dict[str, str], listing: str, shown: str, prefix: str, ask: Callable[[str], Any]) -> Any:
    query = {key: values[0] for key, values in parse_qs(parts.get("query", "").replace("+", "%2B")).items()}
    path = (unquote(parts.get("path", "")) or query.get("location") or query.get("path", "")).strip("/")

    def assets() -> Iterator[Any]:
        wanted = {"glob": query["glob"]} if "glob" in query else {"path": path} if path else {}
        page = f"{listing}?{urlencode(wanted)}" if wanted else listing
        for _ in range(_MOST_PAGES):
            answer = ask(page)
            yield from answer["results"]
            if not (page := answer.get("next")):
                return
        raise InputError(f"{shown} holds thousands of files. Give the path of one, as in {prefix}FOLDER/FILE.nwb.")

    inside: list[Any] = []
    near: list[Any] = []
    for asset in assets():
        if asset["path"] == path:
            return asset
        if asset["path"].endswith((".nwb", ".nwb.zarr")):
            # The server matches the start of a path, so sub-1 also brings sub-10.
            is_inside = not path or "path" in query or asset["path"].startswith(f"{path}/")
            (inside if is_inside else near).append(asset)
    if len(inside) == 1:
        return inside[0]
    names = some([prefix + quote(asset["path"], "/+") for asset in inside or near], 3)
    if inside:
        raise InputError(f"{shown} holds {len(inside)} NWB files. Give one of them: {names}.")
    advice = f"Did you mean {names}?" if near else "Check the path and the version."
    raise InputError(f"There is no NWB file at {prefix}{path}. {advice}")


def _zarr_store(metadata: Any) -> str | None:
    """DANDI serves no download of a Zarr store: its parts are read from the storage itself."""
    if "zarr" not in str(metadata.get("encodingFormat")) and not str(metadata.get("path")).endswith(".zarr"):
        return None
    return next((url for url in metadata.get("contentUrl", ()) if "/download" not in url), None)
