"""Turn a method's name and options into something that the solve loop can run."""

import warnings
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from tcbo_torch._backends import choose
from tcbo_torch._backends.reference.sweep import region_beliefs
from tcbo_torch._backends.reference.tables import potentials
from tcbo_torch._backends.runner import Runner
from tcbo_torch._model import arguments
from tcbo_torch._model.model import Model
from tcbo_torch._regions.regions import Regions
from tcbo_torch._schedule.methods import METHODS, default_regions, schedule_for
from tcbo_torch._schedule.schedule import Schedule
from tcbo_torch._schedule.steps import Request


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
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if regions is not None:
        raise TypeError(f"regions must be a region graph, not {type(regions).__name__}")
    for name, value in options.items():
        if name != "rho":
            raise TypeError(f"solve has no option {name!r}")
        if value is not None and method != "trws":
            raise ValueError(f"rho is TRW-S's weight, and {method} has no use for it")
    rho = options.get("rho")
    if rho is not None:
        rho = arguments.scores({"rho": rho})[0].detach().cpu().double().numpy()
    request = Request(default_regions(model._graph), None, not temperature, rho)
    plan = Scheduled(schedule_for(METHODS[method], request), temperature)
    if not plan.guaranteed:
        warnings.warn(
            "the counting numbers of some variable's regions sum to less than 1, "
            "so the result's bound is not a guarantee",
            stacklevel=3,
        )
    return plan
