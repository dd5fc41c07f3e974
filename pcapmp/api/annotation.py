"""From two captures to one that tells Wireshark what became of each packet."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pcapmp.api.arguments import CURVE_ARGUMENTS, AnalysisArguments, stage_options
from pcapmp.capture.containers.sources import Part, find_parts
from pcapmp.errors import InputError, Notice
from pcapmp.export.comments import Comments
from pcapmp.export.pcapng import write_commented
from pcapmp.grouping.captures import match
from pcapmp.io.files import StrPath, atomic_file, output_file
from pcapmp.io.guard import protecting_inputs
from pcapmp.io.urls import local_path
from pcapmp.runtime.workspace import Workspace
from pcapmp.units import Quantity, parse_duration, quantity


@dataclass(frozen=True)
class Annotation:
    """What `annotate` wrote, counted in frames."""

    frames: int
    lost: int
    late: int
    warnings: tuple[Notice, ...]


def annotate(
    ingress: StrPath,
    egress: StrPath | None = None,
    *further: StrPath,
    output: StrPath,
    late_ns: Quantity | None = None,
    only: bool = False,
    **arguments: Unpack[AnalysisArguments],
) -> Annotation:
    """Write the ingress capture as pcapng, with each packet's delay, or `lost`, as its comment.

    A packet that took longer than `late_ns` is marked `late`. With `only`, just the lost and the late are written.
    With captures at `further` points of the path, a comment also gives each hop's delay, or the hop that lost the
    packet. The file appears whole or not at all.
    """
    if further and egress is None:
        raise TypeError("annotate takes further captures only after an egress")
    if unused := [name for name in arguments if name in CURVE_ARGUMENTS]:
        raise TypeError(f"annotate derives no curves, so it takes no {unused[0]!r}")
    options, _ = stage_options(arguments)
    limit_ns = None if late_ns is None else quantity("--late", late_ns, parse_duration)
    spill_dir = arguments.get("spill_dir")
    workspace = Workspace(None if spill_dir is None else Path(spill_dir), arguments.get("progress"))
    _check_output(output, [os.fspath(source) for source in (ingress, egress, *further) if source is not None])
    with protecting_inputs(), contextlib.ExitStack() as stack:
        parts = _rereadable(ingress)
        file = stack.enter_context(stack.enter_context(atomic_file(output)).open("wb"))
        if further and egress is not None:
            from pcapmp.points.journeys import match_along

            matched, journeys = match_along((ingress, egress, *further), options, workspace)
        else:
            matched, journeys = match(ingress, egress, options, workspace, frames=True), None
        comments = Comments(matched, one_file=egress is None, late_ns=limit_ns, only=only, workspace=workspace)

        def of_frames(numbers: NDArray[np.int64]) -> pa.Array:
            own = comments.of_frames(numbers)
            return journeys.extend(own, numbers) if journeys else own

        frames = write_commented(parts, of_frames, file, workspace.progress)
    warnings = list(matched.warnings)
    if comments.lost_elsewhere:
        warnings.append(
            Notice(
                "reverse_loss",
                f"{comments.lost_elsewhere:,} packets were lost on the way back, so only the egress capture holds "
                "them; to see them, run annotate with the two captures swapped",
            )
        )
    return Annotation(frames, comments.lost, comments.late, tuple(warnings))


def _rereadable(ingress: StrPath) -> list[Part]:
    """Return the files of the ingress capture, which is read once to match it and once to copy it."""
    path = Path(ingress)
    if os.fspath(ingress) == "-" or (os.path.exists(path) and not (path.is_file() or path.is_dir())):  # noqa: PTH110
        raise InputError(f"{ingress}: annotate reads the ingress capture twice, so it cannot be a pipe; save it first")
    return find_parts(os.fspath(ingress))[0]


def _check_output(output: StrPath, sources: list[str]) -> None:
    """Refuse to write into a rotated set, which would then hold each packet twice."""
    if Path(output).suffix.lower() != ".pcapng":
        raise InputError(f"{output}: only pcapng holds comments, so the name must end in .pcapng")
    target = output_file(output)
    for source in filter(None, map(local_path, sources)):
        path = Path(os.path.realpath(source))
        if path == target.parent or (not os.path.lexists(source) and target.match(str(path))):
            raise InputError(f"{output}: would replace or join the capture {source}; choose another name")
