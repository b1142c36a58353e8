"""The beliefs of factors and regions, worked out from a solve's messages when asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from einops import rearrange
from torch import Tensor

from tcbo_torch._backends.reference.tables import on, probabilities, soft_max
from tcbo_torch._model import arguments
from tcbo_torch._model.model import Model
from tcbo_torch._regions.indexing import rows_of
from tcbo_torch._regions.projections import project
from tcbo_torch._regions.regions import Regions
from tcbo_torch._solve.plan import Plan
from tcbo_torch._solve.state import State


@dataclass(frozen=True, eq=False)
class Beliefs:
    model: Model
    plan: Plan
    state: State

    @cached_property
    def logs(self) -> Tensor:
        """[entries, B]: every region's log-belief, up to a constant, during one more iteration."""
        regions = self.plan.regions
        with torch.no_grad():
            messages = rearrange(self.state._resumed(self.model, regions)[0], "b entry -> entry b")
            wide = messages.to(torch.float64, copy=True, memory_format=torch.contiguous_format)
            return self.plan.region_beliefs(self.model, wide)

    def of(self, given: Any) -> Tensor:
        model, regions = self.model, self.plan.regions
        asked = arguments.integers(given, "scope")
        if asked.ndim not in (1, 2) or not asked.size:
            raise ValueError(
                f"scope must have shape [arity] or [F, arity], not {list(asked.shape)}"
            )
        scopes = np.atleast_2d(asked)
        arguments.check_scopes(scopes, model.num_variables, "scope")
        shapes = model._graph.states[scopes]
        if (shapes != shapes[0]).any():
            raise ValueError("scopes that are asked for together must have the same states")

        holder = smallest_holders(regions, scopes)
        maps = project(model._graph.states, regions.scopes[holder], scopes)
        owner, outer, inner = maps.pairs(np.arange(len(scopes)))
        size, device = int(shapes[0].prod()), model.device
        count = len(scopes) * size
        entries = self.logs[on(device, regions.table_starts[holder[owner]] + outer)]
        heat = entries.new_ones((count, 1)) if self.plan.temperature else None
        logs = soft_max(entries, on(device, owner * size + inner), count, heat)
        beliefs = probabilities(logs, on(device, np.arange(count) // size), len(scopes))

        # The tables' axes ascend; the caller's need not.
        later = scopes[:, None, :] > scopes[:, :, None]
        strides = np.where(later, shapes[:, None, :], 1).prod(2)
        turned = strides @ np.indices(shapes[0]).reshape(-1, size)
        beliefs = beliefs[on(device, (turned + size * np.arange(len(scopes))[:, None]).ravel())]
        beliefs = rearrange(beliefs, "entry b -> b entry").to(model.dtype)
        return beliefs.reshape((*model._batch, *asked.shape[:-1], *shapes[0].tolist()))


def smallest_holders(regions: Regions, scopes: np.ndarray) -> np.ndarray:
    """[F]: the smallest region that holds each of `scopes`, [F, arity]."""
    starts, places = regions.holders
    rarest = scopes[np.arange(len(scopes)), np.diff(starts)[scopes].argmin(1)]
    row, index = rows_of(starts, rarest)
    region = places[index] // regions.scopes.shape[1]
    holds = (regions.scopes[region][:, None, :] == scopes[row][:, :, None]).any(2).all(1)
    none = np.iinfo(np.int64).max
    best = np.full(len(scopes), none)
    np.minimum.at(best, row[holds], (regions.sizes[region] * len(regions) + region)[holds])
    if (best == none).any():
        scope = tuple(scopes[best.argmax()].tolist())
        raise ValueError(f"no factor or region holds all the variables {scope}")
    return best % len(regions)
