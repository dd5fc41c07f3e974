"""Each interface_*.json lists the names, arguments and flags of a release. They keep working, so none is rewritten."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest
import typer.main

from pcapmp.api.arguments import AnalysisArguments
from pcapmp.cli.main import build_app


@pytest.fixture(params=["interface_1.json", "interface_1_1.json"])
def released(request):
    return json.loads(Path(__file__).with_name(request.param).read_text("utf-8"))


def positional(parameters):
    return [name for name, each in parameters.items() if each.kind is each.POSITIONAL_OR_KEYWORD and name != "self"]


def test_every_name_takes_its_arguments_in_their_order(released):
    for name, arguments in released["names"].items():
        found = pkgutil.resolve_name(name)
        if arguments:
            parameters = inspect.signature(found).parameters
            assert set(arguments) <= set(parameters), name
            by_place = [each for each in arguments if each in positional(parameters)]
            assert positional(parameters)[: len(by_place)] == by_place, name


def test_every_option_of_an_analysis_remains(released):
    assert set(released["options"]) <= set(AnalysisArguments.__annotations__)


def test_every_flag_remains(released):
    for words, flags in released["flags"].items():
        command = typer.main.get_command(build_app())
        for word in words.split()[1:]:
            command = command.commands[word]
        assert set(flags) <= {flag for parameter in command.params for flag in parameter.opts}, words
