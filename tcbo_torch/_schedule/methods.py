"""The methods by name, and the schedules of the graphs that were solved last."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

from tcbo_torch._model.graph import Graph, digest
from tcbo_torch._regions.regions import Regions, factor_regions
from tcbo_torch._schedule.heskes import heskes
from tcbo_torch._schedule.mplp import mplp
from tcbo_torch._schedule.msd import msd
from tcbo_torch._schedule.schedule import Schedule, compile_schedule
from tcbo_torch._schedule.steps import Request, Steps
from tcbo_torch._schedule.trws import trws

Method = Callable[[Request], Steps]
METHODS: dict[str, Method] = {"trws": trws, "heskes": heskes, "msd": msd, "gbp": msd, "mplp": mplp}

_KEPT = 8
_recent: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.Lock()
_Built = TypeVar("_Built")


def default_regions(graph: Graph) -> Regions:
    return _remembered(graph.key, lambda: factor_regions(graph))


def schedule_for(method: Method, request: Request) -> Schedule:
    options = digest(*(getattr(request, field.name) for field in fields(request)[1:]))
    key = method, request.regions.key, options
    return _remembered(key, lambda: compile_schedule(request.regions, method(request)))


def _remembered(key: Any, build: Callable[[], _Built]) -> _Built:
    with _lock:
        if key in _recent:
            _recent.move_to_end(key)
            return _recent[key]
    built = build()
    with _lock:
        _recent[key] = built
        while len(_recent) > _KEPT:
            _recent.popitem(last=False)
    return built
