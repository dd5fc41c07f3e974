"""`--where`: a Polars SQL condition on the keys, and the right form of what people tend to type in its place."""

import contextlib
import ipaddress
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.errors import InputError
from pcapmp.grouping.filters import parse_filter
from pcapmp.labels import PROTOCOLS

Columns = Callable[[Sequence[str]], dict[str, pa.Array]]
"""Gives the named keys, one value per flow. Raises InputError for a name that it does not know."""

_NUMBER_OF = {name: number for number, name in PROTOCOLS.items()}
_ADDRESS = r"(?:[0-9]+(?:\.[0-9]+){3}|[0-9a-f]*:[0-9a-f:.]+)(?:/[0-9]+)?"
_COMPARISON = r"\s*(?:==?|!=|<>)\s*"
_NAMED_PROTOCOL = re.compile(rf"""\bproto({_COMPARISON}["']?\w+["']?|\s+(not\s+)?in\s*\([^)]*\))""", re.IGNORECASE)
_PREFIX = re.compile(rf"""(?<![\w"'])"?(src|dst)(/[0-9]+)?"?({_COMPARISON})["']?({_ADDRESS})["']?""", re.IGNORECASE)
_BARE_ADDRESS = re.compile(rf"""(?<![\w'.:/])"?({_ADDRESS})"?(?![\w'.:/%])""", re.IGNORECASE)


def where_keys(where: str) -> list[str]:
    """Return the keys that a condition names."""
    import polars as pl

    # A subquery could read any file, and `validate` takes its condition from a stored result.
    if re.search(r"\b(select|from\s+\w+\s*\()", re.sub(r"'[\w .:/-]*'", "", where), re.IGNORECASE):
        raise InputError(f"--where {where!r}: wanted a condition on the keys, without a subquery")
    with _blamed(where):
        return list(dict.fromkeys(pl.sql_expr(where).meta.root_names()))


def satisfied(where: str, flow_count: int, columns: Columns) -> NDArray[np.bool_]:
    """Say which flows meet the condition. One whose key is null does not."""
    import polars as pl

    names = where_keys(where)
    with _blamed(where):
        frame = pl.DataFrame({name: pl.Series(column) for name, column in columns(names).items()})
        # Without the brackets, Polars takes a stray last word as an alias.
        answer = frame.select(pl.sql_expr(f"({where}\n)")).to_series()
    if answer.dtype != pl.Boolean or len(answer) not in (1, flow_count):
        raise InputError(f'--where {where!r} is not a condition on a packet, such as "dst_port = 9000"')
    return np.broadcast_to(answer.fill_null(False).to_numpy(), flow_count)


def refuse_usual_mistakes(where: str) -> None:
    """Shows the right form of a condition on captured flows that Polars would refuse obscurely, or never find true."""
    if alone := re.fullmatch(rf"""\s*["']?({_ADDRESS})["']?\s*""", where, re.IGNORECASE):
        words = f"{'net' if '/' in where else 'host'} {alone[1]}"
        condition = _PREFIX.sub(_prefix_key, f"src = '{alone[1]}'")
        raise _correction(where, "an address alone is no condition", f'{_option(condition)}, or --filter "{words}"')
    if _is_filter(where):
        raise _correction(where, "this is tcpdump's syntax, and --where takes SQL", f'--filter "{where}"')
    mended = where
    reasons = []
    for pattern, mend, reason in (
        (_NAMED_PROTOCOL, _numbered_protocol, "proto is a number"),
        (_PREFIX, _prefix_key, "a network is compared with a key of the same prefix length, in double quotes"),
        (_BARE_ADDRESS, lambda found: f"'{found[1]}'", "an address is text, in single quotes"),
    ):
        before, mended = mended, pattern.sub(mend, mended)
        reasons += [reason] if mended != before else []
    if reasons:
        raise _correction(where, ", and ".join(reasons), _option(mended))


def _correction(where: str, reason: str, right: str) -> InputError:
    return InputError(f"--where {where!r}: {reason}; write {right}")


def _option(condition: str) -> str:
    """Return the option with this condition as it is typed in a shell."""
    return '--where "' + condition.replace('"', '\\"') + '"'


def _is_filter(text: str) -> bool:
    """Say whether tcpdump's syntax reads it. A single word does not count, as it may be a key of the user's own."""
    try:
        parse_filter(text)
    except InputError:
        return False
    return " " in text.strip() or text.strip() in ("tcp", "udp", "icmp")


def _numbered_protocol(found: re.Match[str]) -> str:
    def number(word: re.Match[str]) -> str:
        return str(_NUMBER_OF.get(word[1].lower(), word[0]))

    return re.sub(r"""["']?(\w+)["']?""", number, found[0])


def _prefix_key(found: re.Match[str]) -> str:
    end, length, comparison, value = found.groups()
    try:
        network = ipaddress.ip_network(value if "/" in value else value + (length or ""), strict=False)
    except ValueError:
        return found[0]
    # An IPv4 network has at most 32 bits, so `"src/64" = '10.0.0.1/32'` is right as it stands.
    longer_key = length and int(length[1:]) > network.prefixlen == network.max_prefixlen
    if longer_key or not (length or "/" in value):
        return found[0]
    return f"\"{end}/{network.prefixlen}\"{comparison}'{network}'"


@contextlib.contextmanager
def _blamed(where: str) -> Iterator[None]:
    import polars as pl

    try:
        yield
    except (pl.exceptions.PolarsError, InputError) as error:
        raise InputError(f"--where {where!r}: {str(error).strip().splitlines()[0]}") from None
