"""A batch of discrete graphical models that share one graph."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from einops import rearrange
from torch import Tensor

from tcbo_torch._eager import eager
from tcbo_torch._model import arguments
from tcbo_torch._model.arguments import ArrayLike
from tcbo_torch._model.graph import Graph, Group, digest
from tcbo_torch._model.terms import SPIN_PROFILE

# A model's numbers are its parts: these two, then one for each group of factors.
UNARY, CONSTANT, FIRST_GROUP = 0, 1, 2


@dataclass(frozen=True)
class Names:
    """What a file or another library called the variables and, optionally, their states."""

    variables: tuple[Any, ...]
    states: tuple[tuple[str, ...], ...] | None = None


class Model:
    """A batch of models. The score of an assignment is the sum of its log-tables.

    Build one with `spin_glass`, `ising`, `pairwise`, `factor_graph` or `read`. A model holds its
    own copy of the scores and never changes. Factors on the same variables are summed into one.
    """

    def __init__(
        self,
        graph: Graph,
        parts: Sequence[Tensor],
        dtype: torch.dtype,
        names: Names | None = None,
    ) -> None:
        """Private. `parts` are checked scores, each with a batch shape of its own.

        They are float64 under a float32 `dtype` where rounding a sum of factors would have
        changed the model. The unary part is [..., N, K], with -inf past a variable's last state.
        """
        self._graph = graph
        self._dtype = dtype
        self._names = names
        self._tails: list[tuple[int, ...]] = [(len(graph.states), graph.most_states), ()]
        self._tails += [group.stored_shape for group in graph.groups]
        self._batches = [
            tuple(part.shape[: part.ndim - len(tail)])
            for part, tail in zip(parts, self._tails, strict=True)
        ]
        self._batch = np.broadcast_shapes(*set(self._batches))
        self._starts = np.cumsum([0, *(part.numel() for part in parts)])
        # One flat buffer lets a kernel reach any number of groups through one pointer.
        self._values = torch.cat([part.reshape(-1) for part in parts])
        self._learned = tuple(part.requires_grad for part in parts)
        self._magnitude = arguments.largest_finite(self._values)
        arguments.check_fits(self._magnitude, torch.float64, "the model")
        # What back ends derive from the scores, kept for the next solve.
        self._derived: dict[Any, Any] = {}

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size(self._batch)

    @property
    def num_variables(self) -> int:
        return len(self._graph.states)

    @property
    def states(self) -> Tensor:
        """[N]: how many states each variable has."""
        return torch.tensor(self._graph.states, device=self.device)

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def device(self) -> torch.device:
        return self._values.device

    @property
    def variable_names(self) -> tuple[Any, ...] | None:
        return self._names.variables if self._names else None

    @property
    def state_names(self) -> tuple[tuple[str, ...], ...] | None:
        return self._names.states if self._names else None

    @property
    def edges(self) -> Tensor:
        """[E, 2]: the pairs that have a factor, in the order given, the lower variable first."""
        if self._graph.arity > 2:
            raise ValueError("this model has factors of three or more variables; use factors()")
        edges = self._graph.scopes()[self._graph.given_order()]
        return torch.tensor(edges, dtype=torch.int64, device=self.device).reshape(-1, 2)

    @property
    def couplings(self) -> Tensor:
        """[..., E]: an Ising model's couplings, in the order of `edges`."""
        self._require_ising("couplings")
        if not self._graph.groups:
            return self._values.new_zeros((*self._batch, 0), dtype=self.dtype)
        couplings = self._part(FIRST_GROUP).to(self.dtype, copy=True)
        return couplings.expand(*self._batch, len(self._graph.groups[0].scopes))

    @property
    def fields(self) -> Tensor:
        """[..., N]: an Ising model's fields. Evidence shows as an infinite field."""
        self._require_ising("fields")
        down, up = self._part(UNARY).unbind(-1)
        return ((up - down) / 2).to(self.dtype).expand(*self._batch, -1)

    @eager
    def factors(self) -> list[tuple[tuple[int, ...], Tensor]]:
        """The model as `factor_graph` takes it: (scope, log-table) pairs, with ascending scopes.

        Each variable's unary table comes first, then the larger factors in the order given,
        then the constant if it is not zero.
        """
        unary = self._part(UNARY).to(self.dtype, copy=True)
        listed: list[tuple[tuple[int, ...], Tensor]] = [
            ((i,), unary[..., i, :k]) for i, k in enumerate(self._graph.states.tolist())
        ]
        larger = []
        for number, group in enumerate(self._graph.groups):
            tables = self._tables(number).to(self.dtype, copy=True).unbind(-len(group.shape) - 1)
            larger += list(zip(map(tuple, group.scopes.tolist()), tables, strict=True))
        listed += [larger[factor] for factor in self._graph.given_order()]
        if self._part(CONSTANT).any():
            listed.append(((), self._part(CONSTANT).to(self.dtype, copy=True)))
        return listed

    @eager
    def score(self, assignment: ArrayLike) -> Tensor:
        """The float64 score of `assignment`, [..., N], whose batch broadcasts with the model's."""
        if self.device.type == "mps":  # which has no float64
            return self.to("cpu").score(assignment)
        states = self._checked_states(assignment, "assignment", least=0)
        batch = arguments.common_batch({"model": self._batch, "assignment": states.shape[:-1]})
        return self._score(states.expand(*batch, -1))

    @eager
    def condition(self, evidence: Mapping[Any, Any] | ArrayLike) -> "Model":
        """The model in which all but the observed states are forbidden. It is not renormalised.

        Args:
            evidence: `{variable: state}`, where a state may be a batch of states, or an array
                [..., N] with -1 for a variable that is not observed. Names serve for numbers.
        """
        if isinstance(evidence, Mapping):
            evidence = self._evidence_rows(evidence)
        observed = self._checked_states(evidence, "evidence", least=-1)[..., None]
        arguments.common_batch({"model": self._batch, "evidence": observed.shape[:-2]})
        state = torch.arange(self._graph.most_states, device=self.device)
        unary = torch.where((observed < 0) | (observed == state), self._part(UNARY), -math.inf)
        return Model(self._graph, [unary, *self._parts()[CONSTANT:]], self.dtype, self._names)

    @eager
    def to(self, *targets: Any, device: Any = None, dtype: torch.dtype | None = None) -> "Model":
        """The same model on another device, in another floating type, or both."""
        for target in targets:
            if isinstance(target, torch.dtype):
                dtype = target
            else:
                device = target
        if dtype not in (None, torch.float32, torch.float64):
            raise TypeError(f"a model is float32 or float64, not {dtype}")
        arguments.check_fits(self._magnitude, dtype or torch.float64, "the model")
        moved = copy.copy(self)
        moved._values = self._values.to(device=device, dtype=dtype)
        moved._dtype = dtype or self.dtype
        moved._derived = {}
        return moved

    @eager
    def __getitem__(self, index: Any) -> "Model":
        """The models that `index` picks from the batch."""
        if not self._batch:
            raise IndexError("this model has no batch dimensions")
        picked = torch.arange(self._count).reshape(self._batch)[index].numpy()
        parts = []
        for number, tail in enumerate(self._tails):
            rows = self._rows(number)
            part = rows[0] if len(rows) == 1 else rows[torch.tensor(self._row_of(number)[picked])]
            parts.append(part.reshape((*part.shape[:-1], *tail)))
        parts[CONSTANT] = parts[CONSTANT].expand(picked.shape)
        return Model(self._graph, parts, self.dtype, self._names)

    def __repr__(self) -> str:
        states = self._graph.states
        sizes = f"{states.min()} to {states.max()}" if np.ptp(states) else f"{states[0]}"
        count = self._graph.factor_starts[-1]
        larger = ("edge" if self._graph.arity <= 2 else "factor") + "s" * int(count != 1)
        larger += f" of up to {self._graph.arity} variables" * (self._graph.arity > 2)
        batch = f"batch {list(self._batch)}, " if self._batch else ""
        return (
            f"Model({batch}{len(states):,} variables of {sizes} states, "
            f"{count:,} {larger}, "
            f"{str(self.dtype).removeprefix('torch.')}, {self.device})"
        )

    @property
    def _count(self) -> int:
        return math.prod(self._batch)

    def _part(self, number: int) -> Tensor:
        flat = self._values[self._starts[number] : self._starts[number + 1]]
        return flat.view((*self._batches[number], *self._tails[number]))

    def _parts(self) -> list[Tensor]:
        return [self._part(number) for number in range(len(self._tails))]

    def _rows(self, number: int) -> Tensor:
        """A part as [its own models, numbers]."""
        shape = math.prod(self._batches[number]), math.prod(self._tails[number])
        return self._part(number).view(shape)

    def _row_of(self, number: int) -> np.ndarray:
        """[models]: each model's row in `_rows(number)`."""
        batch = self._batches[number]
        return np.broadcast_to(np.arange(math.prod(batch)).reshape(batch), self._batch).ravel()

    @cached_property
    def _bases(self) -> np.ndarray:
        """[models, parts]: where in `_values` each model's numbers of each part begin."""
        bases = np.empty((self._count, len(self._tails)), np.int64)
        for number, tail in enumerate(self._tails):
            bases[:, number] = self._starts[number] + self._row_of(number) * math.prod(tail)
        return bases

    @cached_property
    def _forbids(self) -> bool:
        """Whether a score is -inf, or a variable has fewer states than another."""
        return bool(self._values.numel() and self._values.detach().min() == -math.inf)

    def _support(self) -> str:
        """A fingerprint of the -inf and huge entries, which put such numbers in messages."""
        values = self._values.detach().cpu().numpy()
        huge = abs(values) > 1e6
        return digest(np.packbits(huge), values[huge].astype(np.float64), self._batches)

    def _tables(self, number: int) -> Tensor:
        """The dense tables of a group, [..., F, *shape]; a shared table is expanded, not copied."""
        group, part = self._graph.groups[number], self._part(FIRST_GROUP + number)
        if group.profile is not None:
            state = np.arange(group.shape[0])
            unit = torch.tensor(group.profile[abs(state[:, None] - state)], device=self.device)
            part = rearrange(part, "... edge -> ... edge 1 1") * unit
        return part.expand(*self._batches[FIRST_GROUP + number], len(group.scopes), *group.shape)

    def _score(self, states: Tensor) -> Tensor:
        """`score` of checked states that have the whole batch shape."""
        batch = states.shape[:-1]

        def picked(number: int, entries: Tensor) -> Tensor:
            rows = self._rows(number)
            rows = rows.view(*self._batches[number], rows.shape[1]).expand(*batch, -1)
            return rows.gather(-1, entries).double()

        first = torch.arange(self.num_variables, device=self.device) * self._graph.most_states
        total = self._part(CONSTANT).double() + picked(UNARY, first + states).sum(-1)
        for number, group in enumerate(self._graph.groups, FIRST_GROUP):
            axes = [states[..., torch.tensor(axis, device=self.device)] for axis in group.scopes.T]
            if group.profile is None:
                total = total + picked(number, _entries(group, axes)).sum(-1)
            else:
                unit = torch.tensor(group.profile, device=self.device)[(axes[0] - axes[1]).abs()]
                total = total + (self._part(number).double() * unit).sum(-1)
        return total

    def _checked_states(self, given: Any, name: str, least: int) -> Tensor:
        states = arguments.integers(given, name)
        if states.shape[-1:] != (self.num_variables,):
            raise ValueError(
                f"{name} must have shape [..., {self.num_variables}], not {list(states.shape)}"
            )
        bad = (states < least) | (states >= self._graph.states)
        if bad.any():
            place = tuple(np.argwhere(bad)[0])
            raise ValueError(
                f"{name} gives variable {place[-1]} the state {states[place]}, out of range: "
                f"its states are 0 to {self._graph.states[place[-1]] - 1}"
            )
        return torch.from_numpy(states).to(self.device)

    def _evidence_rows(self, evidence: Mapping[Any, Any]) -> np.ndarray:
        numbers = {name: number for number, name in enumerate(self.variable_names or ())}
        columns, first_name = {}, (self.variable_names or ())[:1]
        for key, state in evidence.items():
            labelled = isinstance(key, str) or any(isinstance(name, int) for name in first_name)
            if labelled and key not in numbers:
                raise ValueError(f"evidence names the variable {key!r}, which the model lacks")
            variable = int(arguments.integers(numbers.get(key, key), "a variable of the evidence"))
            if not 0 <= variable < self.num_variables:
                raise ValueError(
                    f"evidence on variable {variable} is out of range: "
                    f"the variables are 0 to {self.num_variables - 1}"
                )
            if isinstance(state, str) and self.state_names:
                known = self.state_names[variable]
                if state not in known:
                    raise ValueError(f"variable {key!r} has no state {state!r}, only {list(known)}")
                state = known.index(state)
            columns[variable] = arguments.integers(state, f"the evidence on variable {key!r}")
            if (columns[variable] < 0).any():
                raise ValueError(f"the evidence on variable {key!r} is out of range: {state}")
        batch = arguments.common_batch({f"variable {v}": c.shape for v, c in columns.items()})
        rows = np.full((*batch, self.num_variables), -1)
        for variable, column in columns.items():
            rows[..., variable] = column
        return rows

    def _require_ising(self, wanted: str) -> None:
        spins = all(np.array_equal(g.profile, SPIN_PROFILE) for g in self._graph.groups)  # type: ignore[arg-type]
        if not (spins and (self._graph.states == 2).all()):
            raise AttributeError(f"only a model from `ising` or `spin_glass` has {wanted}")

    def __iter__(self) -> Iterator["Model"]:
        if not self._batch:
            raise TypeError("this model has no batch dimensions")
        return (self[i] for i in range(self._batch[0]))


def _entries(group: Group, axes: list[Tensor]) -> Tensor:
    """[..., F]: where each factor's entry stands among one model's numbers of `group`."""
    entry = axes[0]
    for size, axis in zip(group.shape[1:], axes[1:], strict=True):
        entry = entry * size + axis
    return entry + torch.arange(len(group.scopes), device=entry.device) * group.stride
