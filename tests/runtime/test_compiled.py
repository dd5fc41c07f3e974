import math
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from pcapmp.runtime import compiled, compiler, kernel_cache, machine_code
from tests.support.samples import analyzed, pair


class Inner(NamedTuple):
    rows: np.ndarray
    factor: float


def thrice(number):
    return 3 * number


def is_odd(number) -> bool:
    return number & 1 == 1


def sums(grid, parts, flag, nothing, small):
    inner, offset = parts
    total = 0
    for row in range(grid.shape[0]):
        for column in range(grid.shape[1]):
            total += grid[row, column] * (row + 10 * column)
    inner.rows[1]["value"] = inner.factor * offset
    return total, len(inner.rows), flag, nothing is None, small


def roots(number, negated):
    return int(np.sqrt(number)) * (1 - 2 * negated), int(math.log(number))


def last(values, place):
    return values[place]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache. The list grows by one for each kernel that is compiled into it."""
    compilations = []
    monkeypatch.setattr(kernel_cache, "folder_for", lambda module: tmp_path)
    monkeypatch.setattr(compiled, "before_compiling", [lambda: compilations.append(1)])
    return compilations


def test_every_form_of_argument_arrives_as_python_has_it(cache):
    kernel, grid = compiled.kernel(sums), np.arange(24, dtype=np.int32).reshape(4, 6)
    frozen = np.broadcast_to(grid[0], (3, 6))
    for each in (grid, grid.T, grid[::-2, 1::2], frozen, grid[:0], grid.astype(np.uint8)[1:2, :2]):
        rows = np.zeros(3, [("tag", np.int8), ("value", np.float64)])
        arguments = each, (Inner(rows, -0.25), -(2**40)), np.True_, None, np.int8(-3)
        assert kernel(*arguments) == (sum(int(n) * (r + 10 * c) for (r, c), n in np.ndenumerate(each)), 3, 1, 1, -3)
        assert rows["value"].tolist() == [0, 2**38, 0]
    assert kernel._fallback is None


def test_a_kernel_that_calls_c_for_mathematics_runs_without_numba(cache):
    kernel = compiled.kernel(roots)
    assert kernel(49.0, False) == roots(49.0, False) == (7, 3) and kernel._fallback is None


def test_results_have_the_declared_type(cache):
    assert compiled.kernel(is_odd)(3) is True
    assert compiled.kernel(thrice)(0) == 0


def test_an_index_out_of_bounds_raises_in_the_tests(cache):
    kernel = compiled.kernel(last)
    assert kernel(np.arange(3), 2) == 2
    with pytest.raises(IndexError, match="last"):
        kernel(np.arange(3), 3)


def test_a_list_is_refused():
    with pytest.raises(TypeError, match="no list"):
        compiled.kernel(last)([1], 0)


def test_a_kernel_is_compiled_once_and_again_if_its_file_is_damaged(cache, tmp_path):
    assert [compiled.kernel(thrice)(14) for _ in range(2)] == [42, 42]
    assert len(cache) == 1
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-1])
    assert compiled.kernel(thrice)(14) == 42
    assert len(cache) == 2


def test_numba_and_its_public_cache_serve_when_its_private_parts_change(cache, tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "_entries_work", lambda: True)
    monkeypatch.setattr(compiler, "_entry", lambda name, kernel: kernel.renamed)
    assert [compiled.kernel(thrice)(14) for _ in range(2)] == [42, 42]
    assert len(cache) == 1
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_a_numba_that_passes_arguments_differently_is_found_out(cache, tmp_path, monkeypatch):
    def swapping_shape(context, builder, kind, words):
        value = rebuilt(context, builder, kind, words)
        if getattr(kind, "ndim", 0) != 2:
            return value
        array = context.make_array(kind)(context, builder, value)
        array.shape = compiler.cgutils.pack_array(builder, compiler.cgutils.unpack_tuple(builder, array.shape)[::-1])
        return array._getvalue()

    rebuilt = compiler._rebuilt
    monkeypatch.setattr(compiler, "_entries_work", compiler._entries_work.__wrapped__)
    assert compiler._entries_work()
    monkeypatch.setattr(compiler, "_rebuilt", swapping_shape)
    assert compiled.kernel(thrice)(14) == 42
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


@pytest.mark.parametrize(
    ("name", "value"),
    [("ARRAY_FIELDS_OFFSET", 8), ("ARRAY_FIELDS_OFFSET", 24), ("ARRAY_FIELDS_OFFSET", 4096), ("_LAYOUT_FLAGS", 0x0507)],
)
def test_cached_code_is_not_run_on_arrays_of_another_layout(cache, tmp_path, monkeypatch, name, value):
    assert compiled.kernel(last)(np.arange(3), 2) == 2
    monkeypatch.setattr(machine_code, name, value)
    monkeypatch.setattr(machine_code, "can_pass_arrays", machine_code.can_pass_arrays.__wrapped__)
    monkeypatch.setattr(machine_code, "load", lambda code: pytest.fail("the code was loaded"))
    assert compiled.kernel(last)(np.arange(3), 2) == 2


def test_kernels_still_run_where_no_folder_can_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(kernel_cache, "_roots", lambda: [tmp_path / "file/cache"])
    monkeypatch.setattr(kernel_cache, "folder_for", kernel_cache.folder_for.__wrapped__)
    assert kernel_cache.folder_for(__name__) is None
    assert compiled.kernel(thrice)(14) == 42


def test_a_later_run_does_without_numba():
    """When this fails, users lose only time: adapt compiler.py to the new numba."""
    analyzed("tcp")
    script = "import sys, pcapmp; pcapmp.analyze(*sys.argv[1:]); assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", script, *pair("tcp")], check=True)
