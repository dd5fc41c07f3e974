"""What pcapmp tells its users when something is wrong."""

import importlib.util
from dataclasses import dataclass


class InputError(ValueError):
    """The input or an option cannot be used. The message names the file or value, and the cause."""


@dataclass(frozen=True)
class Notice:
    """A warning that travels with a result. Scripts branch on `code`; `message` is for people."""

    code: str
    message: str


def require_extra(extra: str, *modules: str) -> None:
    """Says what to install unless every one of `modules` can be imported."""
    missing = [module for module in modules if importlib.util.find_spec(module) is None]
    if missing:
        raise InputError(
            f"this needs {' and '.join(missing)}, from the extra '{extra}': "
            f'run pip install ".[{extra}]" in a clone of pcapmp'
        )
