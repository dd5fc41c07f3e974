"""Tells URLs from local paths, and removes the secrets from a URL before it is printed or stored."""

import os
import re
from urllib.parse import unquote

_SCHEME = re.compile(r"[A-Za-z][\w+.-]+(://|::)")
# "user:password@". Keys pasted from a cloud console may hold a "/", so only "host:port/" is taken for no password.
_PASSWORD = re.compile(r"(?<=://)([^/:@\[]*):(?!\d+/).*@")
# On the web a token often stands alone in the user's place. Other schemes keep a container's or a user's name there.
_WEB_USER = re.compile(r"(?i)(https?://)[^/]*@")
# In s3://bucket/trace-?.pcap the "?" is a wildcard. It starts a query only on the web, or before "name=value".
_WEB_QUERY = re.compile(r"(?is)(https?://[^?#]*)[?#].*")
_OTHER_QUERY = re.compile(r"(?s)\?[\w.-]+=.*")
_LOCAL = re.compile(r"(?is)(?:file|local)://(?:localhost(?=/))?(.*)")
_URL_IN_TEXT = re.compile(r"[A-Za-z][\w+.-]+://[^\s'\"<>]+")


def is_url(location: object) -> bool:
    """Say whether a location starts with a scheme, as `s3://bucket/key` does."""
    return isinstance(location, str) and _SCHEME.match(location) is not None


def is_web(location: str) -> bool:
    """Say whether a location is on a web server."""
    return location.lower().startswith(("http://", "https://"))


def local_path(location: str) -> str | None:
    """Return the path on this machine that a path or a `file://` URL names, or None for any other URL."""
    if not is_url(location):
        return location
    if not (found := _LOCAL.fullmatch(location)):
        return None
    # Browsers and Python write a space in such a URL as %20. People do not, and a name may hold a "%" of its own.
    return found[1] if os.path.lexists(found[1]) else unquote(found[1], errors="surrogateescape")


def without_query(location: str) -> str:
    """Return the location up to its query. A local path stays as it is."""
    return _OTHER_QUERY.sub("", _WEB_QUERY.sub(r"\1", location)) if is_url(location) else location


def shown(location: str) -> str:
    """Return the location as messages and stored results give it: without a password, and without a query.

    The whole query goes, because each provider has its own name for the signature in a presigned URL.
    """
    if not is_url(location):
        return location
    return _WEB_USER.sub(r"\1", _PASSWORD.sub(r"\1@", without_query(location)))


def without_secrets(message: str) -> str:
    """Return a library's message, with each URL in it as `shown` gives it."""
    return _URL_IN_TEXT.sub(lambda url: shown(url[0]), message)


def name_of(source: str | os.PathLike[str]) -> str:
    """Return a path or URL as `shown` gives it, and as valid text whatever bytes a file's name has."""
    return os.fsencode(shown(os.fspath(source))).decode(errors="backslashreplace")
