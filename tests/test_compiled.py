from pcapmp import compiled


def test_a_cached_kernel_depends_on_all_that_its_module_imports():
    sources = compiled._sources("pcapmp.estimation.passive", {})
    assert {"pcapmp.estimation.guarantee", "pcapmp.estimation.search", "pcapmp.compiled"} <= set(sources)
    assert "pcapmp.results.store" in compiled._sources("pcapmp.result", {})  # from a package, by name
    assert "pcapmp.capture.reader" not in sources


def test_kernels_still_run_where_no_folder_can_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "file/cache"))
    monkeypatch.setattr(compiled, "_PACKAGE", tmp_path / "file")

    @compiled.kernel
    def twice(number):
        return 2 * number

    assert twice(21) == 42
    assert compiled._cache_folder(__name__) is None
