import pytest

from pcapmp import InputError
from pcapmp.batches.pairs import Pair, find_pairs, read_manifest


def manifest(folder, text):
    (folder / "manifest.csv").write_text(text)
    return str(folder / "manifest.csv")


def test_paths_are_relative_to_the_manifest(tmp_path):
    text = "Night run\nName;Ingress;Egress\na;in.pcap;sub\\out.pcap\n\nb;/data/any.pcap;\nc;s3://b/in;s3://b/out\n"
    assert read_manifest(manifest(tmp_path, text)) == [
        Pair("a", f"{tmp_path}/in.pcap", f"{tmp_path}/sub/out.pcap"),
        Pair("b", "/data/any.pcap", None),
        Pair("c", "s3://b/in", "s3://b/out"),
    ]


def test_an_incomplete_row_fails_alone(tmp_path):
    pairs = read_manifest(manifest(tmp_path, "name,ingress,egress\n,x,y\nb,,y\nc,x,y\n"))
    assert [pair.fault and pair.fault.split(", ")[-1] for pair in pairs] == [
        "line 2: has no name",
        "line 3: has no ingress",
        None,
    ]


@pytest.mark.parametrize(("rows", "cause"), [("", "lists no pairs"), ("a,x,y\na,z,w\n", "already on line 2")])
def test_an_unusable_manifest_is_refused(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        read_manifest(manifest(tmp_path, "name,ingress,egress\n" + rows))


def test_a_name_is_never_a_path():
    names = ["../../etc", "/abs", "..", "a/b", "a_b", "A_B", "北京", "x" * 500, "CON"]
    folders = [Pair(name, "", None).folder for name in names]
    assert len({folder.lower() for folder in folders}) == len(names)
    assert all(folder.count("/") == 1 and "." not in folder and len(folder) < 80 for folder in folders)


def test_patterns_find_pairs_in_a_tree_and_keep_a_lone_half(tmp_path):
    for path in ("north/mon/in.pcap", "north/mon/out.pcap", "south/in.pcap1", "south/readme"):
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).touch()
    assert find_pairs(str(tmp_path), "{name}/in.pcap*", "{name}/out.pcap") == [
        Pair(name, f"{tmp_path}/{name}/in.pcap*", f"{tmp_path}/{name}/out.pcap") for name in ("north/mon", "south")
    ]
    with pytest.raises(InputError, match="none of its 4 files"):
        find_pairs(str(tmp_path), "{name}.cap", None)
