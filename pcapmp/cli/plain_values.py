"""Passes on, as they are, the values of a command line that need no conversion.

Newer releases of typer convert every value with pydantic, even text and defaults. Importing that takes 0.1 s, which is
5 % of an analysis of 10 million packets. With this, only a command line that has a number or a mistake waits for it.
"""

import inspect
import types
import typing
from collections.abc import Callable
from typing import Any, Literal


def skip_needless_conversions(command: Any, parent: Any = None) -> None:
    """Make a command, and those under it, convert only the values that do not yet have their parameter's type."""
    declared = inspect.signature(command.callback).parameters if command.callback else {}
    context = command.context_class(command, parent, **command.context_settings)
    for parameter in command.get_params(context):  # with --help
        annotation = declared[parameter.name].annotation if parameter.name in declared else None
        parameter.process_value = _unless_plain(parameter, annotation)
    for each in getattr(command, "commands", {}).values():
        skip_needless_conversions(each, context)


def _unless_plain(parameter: Any, annotation: Any) -> Callable[[Any, Any], Any]:
    """Return the parameter's conversion, made to skip a value that was left out or has the right type."""
    convert, is_list = parameter.process_value, parameter.multiple or parameter.nargs == -1

    def process(context: Any, value: Any) -> Any:
        if value in (None, ()) and not parameter.required:
            return () if is_list else None
        return value if parameter.callback is None and _has_type(value, annotation) else convert(context, value)

    return process


def _has_type(value: Any, annotation: Any) -> bool:
    origin, members = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return _has_type(value, members[0])
    if origin in (typing.Union, types.UnionType):
        return any(_has_type(value, member) for member in members)
    return value in members if origin is Literal else type(value) is annotation
