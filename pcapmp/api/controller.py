"""Admission over time: flows are reserved and released, and each one held counts against the next."""

import contextlib
import dataclasses
import logging
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pcapmp.api.result import Result, tables_of
from pcapmp.decisions.admission.decision import AdmissionOptions, Decision, Protect
from pcapmp.decisions.admission.request import Request, parse_request
from pcapmp.decisions.admission.reservations import Defaults, Reservations, Ticket
from pcapmp.decisions.admission.saved_state import SavedState, read_state, write_state
from pcapmp.decisions.service import overhead_of
from pcapmp.errors import InputError
from pcapmp.io.files import StrPath, output_file
from pcapmp.io.locks import turn_at
from pcapmp.units import Quantity

_Held = dict[str, tuple[Request, Ticket]]


class Controller:
    """Keeps the flows that were admitted on a result. The options are `admit_all`'s.

    Threads may share one controller. Processes share a file: see `shared`.
    """

    def __init__(
        self,
        result: Result,
        *,
        aggregate: str | None = None,
        direction: str | None = None,
        alone: bool = False,
        isolated: bool = False,
        base_delay_ns: Quantity | None = None,
        epsilon: float | None = None,
        protect: Protect = None,
    ) -> None:
        self._defaults, self._isolated = Defaults(aggregate, direction), bool(isolated)
        self._options = AdmissionOptions.parse(alone, base_delay_ns, None, epsilon, protect)
        self._lock = threading.Lock()
        self._overhead_bytes = overhead_of(tables_of(result))
        self._result = result
        self._reservations, self._held = self._holding(result, {})
        self._created_ns = time.time_ns()
        self._seen: dict[Path, dict[str, Request]] = {}  # the flows of each file, when this last loaded or saved it
        self._turn: Path | None = None  # the file that `shared` has locked

    def reserve(self, name: str, **flow: Any) -> Decision:
        """Decide a flow, described as for `Result.admit`, and hold it under `name` if it is admitted."""
        if not isinstance(name, str):
            raise InputError(f"a flow's name is {name!r}: wanted text")
        with self._lock:
            if name in self._held:
                raise InputError(f"a flow named {name!r} is already held: release it first")
            request = parse_request(self._overhead_bytes, name=name, **flow)
            decision = self._reservations.decide(request)
            if decision:
                placed = dataclasses.replace(request, aggregate=decision.aggregate, direction=decision.direction)
                self._held[name] = placed, self._reservations.hold(request)
            return decision

    def release(self, name: str) -> None:
        """Give a flow's room back."""
        with self._lock:
            if name not in self._held:
                raise InputError(f"no flow named {name!r} is held")
            self._reservations.release(self._held.pop(name)[1])

    @property
    def held(self) -> tuple[str, ...]:
        """Return the names of the flows, in the order in which they were admitted."""
        with self._lock:
            return tuple(self._held)

    def move_to(self, result: Result) -> list[Decision]:
        """Decide from a newer result from now on.

        Every flow stays held. Return the decisions on those that no longer fit.
        """
        with self._lock:
            overhead_bytes = _checked_overhead(self._state(), result)
            reservations, held = self._holding(result, {})
            misfits = _hold_all(reservations, held, self._state().flows)
            self._result, self._overhead_bytes = result, overhead_bytes
            self._reservations, self._held = reservations, held
            return misfits

    def save(self, path: StrPath) -> None:
        """Write the options and the flows as JSON, whole or not at all.

        What other processes have reserved and released in the file meanwhile is taken over first. If a flow reserved
        here no longer fits beside theirs, this raises `InputError` and changes nothing: that flow must not be sent.
        """
        target = output_file(path)
        with contextlib.nullcontext() if target == self._turn else turn_at(target), self._lock:
            reservations, held = self._joined_with(path, target)
            flows = {name: request for name, (request, _) in held.items()}
            write_state(dataclasses.replace(self._state(), flows=flows), path)
            self._reservations, self._held, self._seen[target] = reservations, held, flows

    @classmethod
    def load(cls, path: StrPath, result: Result) -> "Controller":
        """Return a controller on `result` that holds the saved flows, whether they still fit or not."""
        state = read_state(path)
        try:
            controller = cls(result, **state.options)
            _checked_overhead(state, result)
            controller._reservations, controller._held = controller._holding(result, state.flows)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        controller._seen[Path(os.path.realpath(path))] = state.flows
        return controller

    @classmethod
    @contextlib.contextmanager
    def shared(cls, path: StrPath, result: Result, **options: Any) -> Iterator["Controller"]:
        """Yield the controller that a file holds, and save it unless the block fails. Other processes wait meanwhile.

        A missing file is started with these options. Those of a file that exists must agree with any that are given.
        """
        target = output_file(path)
        wanted = cls(result, **options)
        with turn_at(target):
            controller = cls.load(path, result) if target.exists() and target.stat().st_size else wanted
            for name in options:
                if (saved := controller._state().options.get(name)) != wanted._state().options.get(name):
                    raise InputError(f"{path}: was started with {name}={saved!r}; keep to that, or use another file")
            controller._turn, before = target, controller._state()
            try:
                yield controller
                if controller._state() != before:
                    controller.save(path)
            finally:
                controller._turn = None

    def __repr__(self) -> str:
        return f"<Controller holding {len(self._held):,} flows>"

    def _state(self) -> SavedState:
        options = dataclasses.asdict(self._defaults) | {"isolated": self._isolated}
        options |= {name: getattr(self._options, name) for name in ("alone", "base_delay_ns", "epsilon")}
        if self._options.protect:  # earlier releases can read a state without it
            options["protect"] = sorted(map(list, self._options.protect))
        return SavedState(options, self._overhead_bytes, {name: request for name, (request, _) in self._held.items()})

    def _holding(self, result: Result, flows: dict[str, Request]) -> tuple[Reservations, _Held]:
        """Return new reservations that hold these flows, without asking whether they fit."""
        reservations = Reservations(tables_of(result), self._defaults, self._options, self._isolated)
        return reservations, {name: (request, reservations.hold(request)) for name, request in flows.items()}

    def _joined_with(self, path: StrPath, target: Path) -> tuple[Reservations, _Held]:
        """Return the file's flows, with the changes that this controller has made since it last saw them."""
        saved, own, seen = self._saved_by_others(path, target), self._state(), self._seen.get(target, {})
        if saved is None or saved.flows == seen:
            return self._reservations, self._held
        options = Controller(self._result, **saved.options)._state().options  # as they would be saved
        if options != own.options or saved.overhead_bytes != own.overhead_bytes:
            raise InputError(f"{path}: another process has saved flows here under other options; nothing was saved")
        # A flow that was released and reserved again is a new object, even if it is an equal one.
        added = {name: request for name, request in own.flows.items() if seen.get(name) is not request}
        kept = {}
        for name, request in saved.flows.items():
            if request != seen.get(name):
                kept[name] = request
            elif name in own.flows and name not in added:
                kept[name] = own.flows[name]
        for name in added.keys() & kept.keys():
            if target in self._seen or added.pop(name) != kept[name]:  # two new controllers may be set up alike
                raise InputError(f"{path}: another process has reserved a flow named {name!r}; nothing was saved")
        reservations, held = self._holding(self._result, kept)
        if misfits := _hold_all(reservations, held, added):
            raise InputError(
                f"{path}: {misfits[0].name!r} no longer fits beside what another process has reserved, so nothing was "
                "saved; release it and save again, or take turns with Controller.shared"
            )
        return reservations, held

    def _saved_by_others(self, path: StrPath, target: Path) -> SavedState | None:
        """Return the state that a save must keep, or None if the file is missing, or is simply to be replaced."""
        if not target.exists() or not target.stat().st_size:
            return None
        if target in self._seen:
            return read_state(path)
        try:
            saved = read_state(path)
        except InputError:  # it holds no reservations to keep
            return None
        if target.stat().st_mtime_ns >= self._created_ns:
            return saved
        # The file was there before this controller, which did not load it. That is how a program starts afresh.
        if dropped := saved.flows.keys() - self._held.keys():
            logging.getLogger("pcapmp").warning(
                "warning: %s held %d other flows, which this save drops; to keep them, use Controller.shared",
                path,
                len(dropped),
            )
        return None


def _hold_all(reservations: Reservations, held: _Held, flows: dict[str, Request]) -> list[Decision]:
    """Add the flows to those held, and return the decisions on those that do not fit."""
    decisions = []
    for name, request in flows.items():
        decisions.append(reservations.decide(request))
        held[name] = request, reservations.hold(request)
    return [decision for decision in decisions if not decision]


def _checked_overhead(state: SavedState, result: Result) -> int:
    """Return what the result adds to each packet's size, which must be what the flows were counted with."""
    overhead_bytes = overhead_of(tables_of(result))
    if state.flows and overhead_bytes != state.overhead_bytes:
        raise InputError(
            f"the flows were counted with --overhead {state.overhead_bytes}, and this result with {overhead_bytes}"
        )
    return overhead_bytes
