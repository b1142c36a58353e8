"""Turn a method's name and options into something that the solve loop can run."""

import inspect
import warnings
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from tcbo_torch._backends import choose
from tcbo_torch._backends.reference.sweep import region_beliefs
from tcbo_torch._backends.reference.tables import potentials
from tcbo_torch._backends.runner import Runner
from tcbo_torch._model.graph import Graph
from tcbo_torch._model.model import Model
from tcbo_torch._regions.region_graph import RegionGraph
from tcbo_torch._regions.regions import Regions
from tcbo_torch._schedule.chains import scan_options
from tcbo_torch._schedule.methods import METHODS, default_regions, junction, schedule_for
from tcbo_torch._schedule.schedule import Schedule
from tcbo_torch._schedule.steps import Request

METHOD_NAMES = (*METHODS,)
# Each option, and the methods that take it.
OPTIONS = {"rho": ("trws",), "order": ("trws",), "chains": ("trws",)}


class Plan(Protocol):
    """A method on a region graph at a temperature. `Rules` explains the numbers and flags."""

    @property
    def regions(self) -> Regions: ...
    @property
    def temperature(self) -> float: ...
    @property
    def heat(self) -> float: ...
    @property
    def guaranteed(self) -> bool: ...
    @property
    def exact(self) -> bool: ...

    def start(self, backend: str, model: Model, messages: Tensor | None) -> tuple[str, Runner]:
        """The name of the back end that will run, and its runner."""

    def region_beliefs(self, model: Model, messages: Tensor) -> Tensor:
        """[entries, B]: the regions' log-beliefs, from float64 [slots, B] that it may change."""


@dataclass(frozen=True, eq=False)
class Scheduled:
    """The plan of a method that is a schedule, and so runs on every back end."""

    schedule: Schedule
    temperature: float

    @property
    def regions(self) -> Regions:
        return self.schedule.regions

    @property
    def heat(self) -> float:
        return self.temperature and self.temperature * self.schedule.total_weight

    @property
    def guaranteed(self) -> bool:
        return self.schedule.guaranteed or not self.temperature

    @property
    def exact(self) -> bool:
        return self.schedule.exact

    def start(self, backend: str, model: Model, messages: Tensor | None) -> tuple[str, Runner]:
        return choose.start(backend, model, self.schedule, self.temperature, messages)

    def region_beliefs(self, model: Model, messages: Tensor) -> Tensor:
        own = potentials(model, self.regions)
        return region_beliefs(self.schedule, own, messages, self.temperature)


def plan_for(
    model: Model, method: Any, temperature: float, regions: Any, options: dict[str, Any]
) -> Plan:
    """An option that is None was not given."""
    if not isinstance(method, str) or method not in METHOD_NAMES:
        raise ValueError(f"method must be one of {', '.join(METHOD_NAMES)}, not {method!r}")
    if regions is not None and not isinstance(regions, RegionGraph):
        raise TypeError(f"regions must be a region graph, not {type(regions).__name__}")
    options = _applicable(method, options)
    plan = _scheduled(model._graph, method, temperature, regions, options)
    if not plan.guaranteed:
        _warn(
            "the counting numbers of some variable's regions sum to less than 1, "
            "so the result's bound is not a guarantee"
        )
    return plan


def _applicable(method: str, options: dict[str, Any]) -> dict[str, Any]:
    for name, value in options.items():
        if name not in OPTIONS:
            raise TypeError(f"solve has no option {name!r}")
        if value is not None and method not in OPTIONS[name]:
            users = " and ".join(OPTIONS[name])
            raise ValueError(f"{name} is an option of {users}, and {method} has no use for it")
    return {name: value for name, value in options.items() if value is not None}


def _scheduled(
    graph: Graph,
    method: str,
    temperature: float,
    given: RegionGraph | None,
    options: dict[str, Any],
) -> Scheduled:
    regions, counting = (default_regions(graph), None) if given is None else given._on(graph)
    if given is not None and given._junction:
        if options:
            raise ValueError(f"a junction tree is solved exactly, with no use for {[*options][0]}")
        return Scheduled(schedule_for(junction, Request(regions, None, False)), temperature)
    chosen = given is not None and given._chosen
    if method == "mplp" and chosen and temperature:
        raise ValueError("mplp counts stars, so it cannot keep to given counting numbers at T > 0")
    if method in ("trws", "mplp") and not (chosen and temperature):
        counting = None
    if (not regions.plain or counting is not None) and (clash := {"rho", "chains"} & {*options}):
        raise ValueError(
            f"{clash.pop()} is for the default regions; on others the counting numbers are the weights"
        )
    request = Request(regions, counting, not temperature, *scan_options(graph, options))
    return Scheduled(schedule_for(METHODS[method], request), temperature)


def _warn(message: str) -> None:
    """Warn at the line that called the library."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("tcbo_torch", "torch"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
