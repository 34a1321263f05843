"""URLs, plain or chained as fsspec's are: their parts, their file systems and their secrets."""

from __future__ import annotations

import base64
import hashlib
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

from npc_dask.errors import InputError, NpcError

if TYPE_CHECKING:
    from aiohttp import ClientSession
    from fsspec import AbstractFileSystem

_SECRET_KEY = re.compile(
    r"key|secret|token|pass|credential|auth|cookie|params|connection_string", re.IGNORECASE
)
# A password that was not quoted may hold any character, but a port is no password.
_USER = re.compile(r"(?<=://)(?:[^/?\s]*|[^/:@?\s\[]*:(?!\d*(?:[/?:]|$))[^@\s]*)@")
_LINK = re.compile(r"::(?=\w+(?:://|::)|[/.~]|[^\]/]*(?:/[^\]]*)?$)")
_CACHE_OPTIONS = {"cache_storage", "cache_check", "check_files", "expiry_time", "same_names"}
_LIBRARIES = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}
_LIBRARIES |= {"http": "aiohttp requests", "https": "aiohttp requests"}


class Secrets(dict[str, Any]):
    """Storage options. Dask logs a failed task's arguments, so they have no telling repr."""

    def __repr__(self) -> str:
        return "<storage options>"


def is_url(text: str) -> bool:
    """One letter before the colon is a drive of Windows."""
    return bool(re.search(r"\w\w://", text)) or text.startswith(("zip::", "tar::"))


def without_file_scheme(text: str) -> str:
    """The path that a file:// URL stands for, in which a drive has no slash before it."""
    return re.sub(r"^file://(/(?=[A-Za-z]:[/\\]))?", "", text)


def links_of(url: str) -> list[str]:
    """The links of a chain such as zip://a.npy::s3://b/c.zip. The last is where the bytes are."""
    return _LINK.split(url)


def is_web(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def shown(text: str) -> str:
    """A path or URL without user, password or query: all that may be printed or stored."""
    if not is_url(text):
        return text
    return "::".join(link.partition("?")[0] for link in links_of(_USER.sub("", text)))


def scrubbed(
    error: BaseException, url: str = "", options: Mapping[str, object] | None = None
) -> str:
    """An error's text on one line, without any URL's credentials or the options' secrets."""
    text = re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", _USER.sub("", str(error)))
    secrets = set(_secret_values(options or {}))
    for link in links_of(url) if is_url(url) else ():
        user, query = _credentials(link)
        secrets |= {user, user.partition(":")[2], query}
        # Short values, such as a version's, would blot out innocent text.
        secrets |= {value for value in re.findall(r"=([^&]*)", query) if len(value) > 5}
    # Libraries and servers quote and unquote what they echo.
    secrets |= {form for one in secrets for form in (unquote(one), quote(unquote(one), safe=""))}
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = text.replace(secret, "***")
    return " ".join(text.split()) or type(error).__name__


def filesystem_of(url: str, options: Mapping[str, Any]) -> tuple[AbstractFileSystem, str]:
    """The fsspec file system, and the path within it."""
    import fsspec

    *outer, last = links_of(url)
    protocol = last.partition("://")[0] if "://" in last else "file"
    settings, own = {}, dict(options)
    if outer:
        # Options that name no link are for the last, since only it needs credentials.
        names = {link.partition("://")[0] for link in outer} | _CACHE_OPTIONS
        settings = {key: own.pop(key) for key in options if key in names}
        own |= own.pop(protocol, {})
    if is_web(last):
        own, last = {"get_client": _WebClient(last), **own}, shown(last)
    try:
        settings |= {protocol: own} if outer else own
        return fsspec.url_to_fs("::".join([*outer, last]), **settings)
    except ImportError as error:
        cure = f"run pip install {_LIBRARIES[protocol]}" if protocol in _LIBRARIES else str(error)
        failure = NpcError(f"{shown(url)} needs a library that is missing: {cure}.")
    except (TypeError, ValueError) as error:
        cause = scrubbed(error, url, options)
        failure = InputError(
            f"Cannot open {shown(url)} ({cause}): check the URL and storage_options."
        )
    raise failure


class _WebClient:
    """Makes sessions that add a URL's query and password to each request to its server.

    So fsspec and Zarr, which join names to URLs and log them, never see either.
    """

    def __init__(self, url: str) -> None:
        self.server = "/".join(shown(url).split("/")[:3])
        self.user, self.query = _credentials(url)
        # Some servers call a .gz file's own bytes an encoding, which must then not be undone.
        self.decodes = not shown(url).lower().endswith((".gz", ".bgz"))

    def __repr__(self) -> str:
        # fsspec tells the file systems that it keeps apart by this text.
        return hashlib.sha256(repr(vars(self)).encode()).hexdigest()

    async def __call__(self, **settings: Any) -> ClientSession:
        import aiohttp
        from yarl import URL

        server, user = URL(self.server).origin(), unquote(self.user)
        query = quote(self.query, safe="%&=+/:?@!$'()*,;[]")  # a signature is of the exact text

        decodes = self.decodes

        class Signed(aiohttp.ClientRequest):
            def __init__(self, method: str, url: URL, **how: Any) -> None:
                is_ours = url.origin() == server
                sign = is_ours and query and not url.query_string
                signed = URL(f"{url.with_fragment(None)}?{query}", encoded=True) if sign else url
                super().__init__(method, signed, **how)
                self.original_url = url.with_query(None)  # the one that errors print
                # A range is of the bytes as they are sent, so they must be the file's own.
                if "Range" in self.headers or not decodes:
                    self.headers["Accept-Encoding"] = "identity"
                if is_ours and user:
                    pair = user if ":" in user else f"{user}:"
                    token = base64.b64encode(pair.encode()).decode()
                    self.headers["Authorization"] = f"Basic {token}"

        # A large read may take any time, but a server may not fall silent.
        patience = aiohttp.ClientTimeout(sock_connect=30, sock_read=60)
        how = {"timeout": patience, "request_class": Signed, "auto_decompress": decodes, **settings}
        return aiohttp.ClientSession(**how)


def _credentials(link: str) -> tuple[str, str]:
    """The user with the password, and the query."""
    user = _USER.search(link)
    return user[0][:-1] if user else "", _USER.sub("", link).partition("?")[2]


def _secret_values(options: Mapping[str, object], secret: bool = False) -> Iterator[str]:
    for key, value in options.items():
        hidden = secret or bool(_SECRET_KEY.search(key))
        if isinstance(value, Mapping):
            yield from _secret_values(value, hidden)
        elif hidden and isinstance(value, str):
            yield value
