"""`annotate`. The files are read back by a plain reader of pcapng here, and by tshark where it is installed."""

import gzip
import re
import shlex
import shutil
import struct
import subprocess

import pytest

import pcapmp
from pcapmp.capture.reader import Capture
from pcapmp.cli.main import run
from pcapmp.export import pcapng as writer
from tests.matching.scenes import MS, merged, numbered, records
from tests.support import captures, office, routes
from tests.support.captures import EPOCH_NS, ethernet, pcap, pcapng, tcp
from tests.support.samples import ROOT, SAMPLES

TRUTH = office.packets()
BEFORE, AFTER = office.records()
needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")


def read(path):
    """Each frame's time, bytes, length on the wire and comments."""
    data, at, frames = path.read_bytes(), 0, []
    while at < len(data):
        if data[at : at + 4] == b"\n\r\r\n":
            order = "<" if data[at + 8] == 0x4D else ">"
        kind, length = struct.unpack_from(order + "II", data, at)
        assert data[at + length - 4 : at + length] == data[at + 4 : at + 8]
        if kind == 6:
            high, low, kept, wire = struct.unpack_from(order + "4I", data, at + 12)
            options, comments = data[at + 28 + kept + -kept % 4 : at + length - 4], []
            while options[:4].strip(b"\0"):
                code, size = struct.unpack_from(order + "HH", options)
                comments += [options[4 : 4 + size].decode()] if code == 1 else []
                options = options[4 + size + -size % 4 :]
            assert len(options) == (4 if comments else 0)
            frames.append((high << 32 | low, data[at + 28 : at + 28 + kept], wire, comments))
        at += length
    return frames


@pytest.fixture
def annotated(tmp_path):
    def annotate(*contents, **options):
        paths = [tmp_path / name for name in ("in", "out")[: len(contents)]]
        for path, content in zip(paths, contents, strict=True):
            if content is not None:
                path.write_bytes(content if isinstance(content, bytes) else pcap(content, snap=125))
        return pcapmp.annotate(*paths, output=tmp_path / "a.pcapng", **options), read(tmp_path / "a.pcapng")

    return annotate


def comments_of_the_office():
    through = iter(range(1, len(TRUTH)))
    return [
        f"delay {(each.departure_ns - each.arrival_ns) / MS:.6f} ms, egress frame {next(through)}"
        if each.departure_ns
        else "lost"
        for each in TRUTH
    ]


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("container", [pcap, pcapng])
def test_every_frame_keeps_its_bytes_time_and_place(annotated, container, order, monkeypatch):
    monkeypatch.setattr(writer, "BATCH_FRAMES", 500)
    runt = (BEFORE[9][0], b"runt!")
    done, frames = annotated(container([*BEFORE[:10], runt, *BEFORE[10:]], snap=125, order=order), AFTER)
    assert frames.pop(10) == (*runt, 5, [])
    wanted = zip(BEFORE, comments_of_the_office(), strict=True)
    assert frames == [(time_ns, frame[:125], len(frame), [comment]) for (time_ns, frame), comment in wanted]
    assert (done.frames, done.lost, done.late) == (len(TRUTH) + 1, comments_of_the_office().count("lost"), 0)


def test_a_rotated_set_is_numbered_through(annotated, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/b").write_bytes(pcap(BEFORE[:1000], snap=125))
    (tmp_path / "in/a").write_bytes(gzip.compress(pcapng(BEFORE[1000:], snap=125, order=">")))
    assert [frame[3][0] for frame in annotated(None, AFTER)[1]] == comments_of_the_office()


def test_only_the_lost_and_the_late_of_one_flow(annotated):
    done, frames = annotated(BEFORE, AFTER, only=True, late_ns="30ms", filter=f"port {office.CALL}")
    wanted = [
        (number, "late" if each.departure_ns else "lost")
        for number, each in enumerate(TRUTH, 1)
        if each.port == office.CALL and (not each.departure_ns or each.departure_ns - each.arrival_ns > 30 * MS)
    ]
    assert [(int(comment.split()[-1]), comment[:4]) for *_, (comment,) in frames] == wanted
    assert done.late > 0 < done.lost == done.frames - done.late
    assert annotated(BEFORE, AFTER, only=True, end="+1s")[1] == []


def test_earlier_comments_stay(annotated):
    blocks = [captures.packet_block(*record, snap=125, options={1: b"mine"}) for record in BEFORE[:50]]
    head = captures.section_block() + captures.interface_block(options={9: b"\x09"})
    _, frames = annotated(head + b"".join(blocks), AFTER[:50])
    assert [frame[3] for frame in frames] == [[comment, "mine"] for comment in comments_of_the_office()[:50]]


def test_blocks_without_a_packet_count_as_in_wireshark(annotated, tmp_path):
    """tshark 4.0 numbers custom blocks and journal entries, and neither resolved names nor unknown blocks."""
    others = [captures.block(kind, bytes(8)) for kind in (0xBAD, 0x40000BAD, 9, 4, 0x80000001)]
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a").write_bytes(pcapng(BEFORE[:10], snap=125) + b"".join(others))
    (tmp_path / "in/b").write_bytes(pcapng(BEFORE[10:20], snap=125) + others[0] + pcapng(BEFORE[20:50], snap=125))
    assert [frame[3][0] for frame in annotated(None, AFTER[:50])[1]] == comments_of_the_office()[:50]
    numbers = pcapmp.analyze(tmp_path / "in", tmp_path / "out", packets=True).packets["ingress_frame"].to_pylist()
    assert numbers == [*range(1, 11), *range(14, 24), *range(25, 55)]


def test_one_file_with_both_points(annotated):
    both = merged([(*record, 0) for record in BEFORE], [(*record, 1) for record in AFTER])
    done, frames = annotated(
        pcapng(both, snap=125, names=("lan", "wan")), ingress_interface="lan", egress_interface="wan"
    )
    assert done.lost == len(BEFORE) - len(AFTER)
    for time_ns, frame, _, (comment,) in frames:
        if comment != "lost":
            delay_ms, partner = re.fullmatch(r"delay (\S+) ms, paired with frame (\d+)", comment).groups()
            other_ns, other, *_ = frames[int(partner) - 1]
            assert (abs(other_ns - time_ns), other[34:]) == (round(float(delay_ms) * MS), frame[34:])


def test_an_offloaded_frame_that_lost_a_segment(annotated):
    def segment(time_ms, start, size, ttl):
        return EPOCH_NS + time_ms * MS, ethernet(tcp(bytes(size), start, ip_id=start // 1000 + 1, ttl=ttl))

    before = [segment(10 * n, 3000 * n, 3000, 64) for n in range(20)]
    after = [segment(10 * (n // 3) + 1 + n % 3, 1000 * n, 1000, 63) for n in range(60) if n != 31]
    comments = [frame[3][0] for frame in annotated(before, after)[1]]
    assert comments[9] == "delay 3.000000 ms, egress frame 30"
    assert [comment[:12] for comment in comments if "lost" in comment] == [comments[10][:12]] == ["lost in part"]


def test_replies_that_were_lost_are_pointed_out(annotated):
    def replies(start_ms, ttl, numbers):
        packets = [numbered(n, src="198.51.100.2", dst="192.0.2.2", ttl=ttl) for n in numbers]
        return records([(20 * n + start_ms) * MS for n in numbers], packets)

    before = merged(BEFORE[:40], replies(6, 63, [n for n in range(30) if n != 15]))
    done, _ = annotated(before, merged(AFTER[:40], replies(5, 64, range(30))))
    assert done.lost == 0
    assert "reverse_loss" in [warning.code for warning in done.warnings]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("set/in.pcapng out.pcap -o set/in.pcapng", "would replace the input"),
        ("set out.pcap -o set/new.pcapng", "would replace or join"),
        ("set/* out.pcap -o set/new.pcapng", "would replace or join"),
        ("set out.pcap -o new.pcap", "must end in .pcapng"),
        ("- out.pcap", "cannot be a pipe"),
        ("set missing.pcap", "missing.pcap"),
        ("set out.pcap --late soon", "--late"),
        ("set out.pcap --filter tcp", "keeps none"),
    ],
)
def test_what_is_refused_writes_nothing(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "set").mkdir()
    (tmp_path / "set/in.pcapng").write_bytes(pcapng(BEFORE[:50]))
    (tmp_path / "out.pcap").write_bytes(pcap(AFTER[:50]))
    assert run(["annotate", *words.split()]) == 2
    assert cause in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["in.pcapng", "out.pcap", "set"]
    assert (tmp_path / "set/in.pcapng").read_bytes() == pcapng(BEFORE[:50])


def test_with_more_points_a_comment_names_the_hop(tmp_path):
    traffic = routes.bursts(3e6) + [each for each in routes.steady(8e3, 5, 161, 100) if each.time_ns > routes.S]
    points = routes.along(traffic, routes.queue(10e6), routes.firewall(161))
    files = list(map(str, routes.write(tmp_path, points)))
    assert run(["annotate", *files, "-o", str(tmp_path / "notes.pcapng")]) == 0
    comments = [comment for *_, (comment,) in read(tmp_path / "notes.pcapng")]
    assert comments.count("lost; dropped at hop 2") == len(points[1]) - len(points[2]) > 0
    assert sum("; by hop " in comment for comment in comments) == len(points[2])


def with_fcs(kind):
    """An ingress whose frames end in an FCS. As pcapng, its packets are on the third interface and then the second."""
    before = [(time_ns, frame + bytes(4)) for time_ns, frame in BEFORE[:50]]
    if kind == "pcap":
        return before, pcap(before, link_type=2 << 28 | 1 << 26 | 1, snap=96)
    declared = {9: b"\x09"} | ({13: b"\x20"} if kind == "interface" else {})
    flags = {2: struct.pack("<I", 4 << 5)} if kind == "packet" else {}
    blocks = [captures.section_block(), *(captures.interface_block(1, {2: b"eth%d" % n} | declared) for n in range(3))]
    blocks += [captures.packet_block(*each, 2 - n // 25, 96, flags) for n, each in enumerate(before)]
    return before, b"".join(blocks)


@pytest.mark.parametrize("kind", ["pcap", "interface", "packet"])
def test_frames_keep_their_fcs_and_the_number_of_their_interface(kind, tmp_path):
    before, content = with_fcs(kind)
    ingress, egress, output = (tmp_path / name for name in ("in", "out", "new.pcapng"))
    ingress.write_bytes(content)
    egress.write_bytes(pcap(AFTER[:50]))
    pcapmp.annotate(ingress, egress, output=output)
    assert [wire for _, _, wire, _ in read(output)] == [len(frame) for _, frame in before]
    seen = []
    for path in ingress, output:
        with Capture(path) as capture:
            sizes = [size for batch in capture.batches(0) for size in batch["size"].tolist()]
            seen.append((sizes, capture.interfaces))
    assert seen[0] == seen[1]


@needs_tshark
def test_the_guide_leads_to_the_lost_packets_in_four_commands(tmp_path, monkeypatch, capsys):
    section = (ROOT / "docs/troubleshooting.md").read_text("utf-8").split("\n## ")[1]
    *ours, tshark = map(shlex.split, re.findall(r"^(?:\$ )?((?:pcapmp|tshark) .*)", section, re.MULTILINE))
    assert len(ours) <= 3
    shutil.copytree(SAMPLES / "tcp", tmp_path / "sample_traces/tcp")
    monkeypatch.chdir(tmp_path)
    assert [run(words[1:]) for words in ours] == [0] * len(ours)
    assert (
        re.search(r"^tcp \S+ → \S+ +\S+ +7 ", section, re.MULTILINE)[0].split()
        == re.search(r"share lost .*\n(tcp \S+ → \S+ +\S+ +7 )", capsys.readouterr().out)[1].split()
    )
    shown = subprocess.run([*tshark, "-Tfields", "-eframe.number"], capture_output=True, check=True).stdout.split()
    packets = pcapmp.analyze(*ours[0][2:4], packets=True).packets.to_pylist()
    assert list(map(int, shown)) == [row["ingress_frame"] for row in packets if row["fate"] == "lost"]
    assert len(shown) == 7
