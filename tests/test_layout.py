"""Imports run one way, along the data: a part may use those that stand before it, and none after."""

import ast

import pytest

from tests.support.samples import ROOT

# The parts of each package, earliest first. The files of a package that is not listed may import each other.
ORDER = {
    "pcapmp": "version errors units labels options runtime io minplus model capture matching grouping losses inference "
    "estimation results decisions points prediction export report simulation sending api batches cli __main__",
    "pcapmp.matching": "traces ordering identity kinds marks conversations directions "
    "reading pairing clocks fates diagnosis match",
    "pcapmp.estimation": "search estimates segments series guarantee lowering row_table passive probes",
    "pcapmp.inference": "packets gaps proposals links order layouts check others days scan droppers stated transfers "
    "headroom survey queues path findings hops tables",
    "pcapmp.capture": "frames records keys containers layers checks tally decoder reader summary",
    "pcapmp.capture.containers": "streams compression window interfaces container blocks pcap pcapng rotation sources",
    "pcapmp.matching.clocks": "floors idle false_pairs resolution drift steps timescales correction",
    "pcapmp.capture.layers": "tables ethernet carriers wireless links ip tunnels flows identity places plain decode",
}
FILES = sorted(path for path in (ROOT / "pcapmp").rglob("*.py") if path != ROOT / "pcapmp/__init__.py")


def imports_of(text):
    """The dotted name of everything imported, inside functions too."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "write the import in full"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def against_the_data(module, text):
    def place(name, package):
        return ORDER[package].split().index(name.removeprefix(package + ".").split(".")[0])

    return [
        imported
        for imported in imports_of(text)
        for package in ORDER
        if module.startswith(package + ".") and module != package + ".__init__" and imported.startswith(package + ".")
        if place(imported, package) > place(module, package)
    ]


@pytest.mark.parametrize("package", ORDER)
def test_every_part_has_its_place(package):
    folder = ROOT.joinpath(*package.split("."))
    parts = {path.relative_to(folder).parts[0].removesuffix(".py") for path in folder.rglob("*.py")}
    assert parts - {"__init__"} == set(ORDER[package].split())


def test_no_import_runs_against_the_data():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8") for path in FILES}
    assert {module: found for module, text in modules.items() if (found := against_the_data(module, text))} == {}


def test_an_import_against_the_data_is_found():
    text = "def late():\n    from pcapmp.api import arguments\n"
    assert against_the_data("pcapmp.capture.reader", text) == ["pcapmp.api.arguments"]
