"""What a solve returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from tcbo_torch._model.arguments import ArrayLike
from tcbo_torch._solve.beliefs import Beliefs
from tcbo_torch._solve.state import State
from tcbo_torch._solve.status import Status


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answer for each model of a batch `...`, as tensors on the model's device.

    The quantity sought is `T * log(sum(exp(score / T)))` over all assignments: the best score at
    T = 0, and log Z at T = 1. It lies between `lower` and `bound`.

    Attributes:
        bound: [...], float64. -inf for an infeasible model.
        history: [..., iterations], the bound after each iteration. A model that stopped repeats
            its last value.
        assignment: [..., N], the best assignment found.
        score: [...], its score in float64.
        lower: [...], a lower bound.
        gap: [...], `bound - lower`; 0 for an infeasible model.
        optimal: [...], whether the gap is closed, to 1e-6 relative.
        beliefs: [..., N, K]: marginals at T > 0, the softmax of the max-marginals at T = 0.
        status: [...], values of `Status`.
        iterations: [...], how many each model ran.
        state: what `solve(state=)` resumes from.
        backend: the name of the back end that ran.
        temperature: T.
        guaranteed: False where the method or the counting numbers make `bound` an estimate.
    """

    bound: Tensor
    history: Tensor
    assignment: Tensor
    score: Tensor
    lower: Tensor
    gap: Tensor
    optimal: Tensor
    beliefs: Tensor
    status: Tensor
    iterations: Tensor
    state: State
    backend: str
    temperature: float
    guaranteed: bool
    _beliefs: Beliefs = field(kw_only=True)

    def belief(self, scope: Sequence[int] | ArrayLike) -> Tensor:
        """The joint belief of variables that lie together in a factor or a region.

        Args:
            scope: variables, in the order of the result's axes, for [..., K1, K2, ...]; or F
                scopes of one shape, such as `model.edges`, for [..., F, K1, K2, ...].
        """
        return self._beliefs.of(scope)

    def __repr__(self) -> str:
        name = "bound" if self.guaranteed else "estimate"
        if not self.bound.ndim:
            return (
                f"Result({Status(int(self.status))}, {name} {self.bound.item():.10g}, "
                f"score {self.score.item():.10g}, gap {self.gap.item():.3g}, "
                f"iterations {int(self.iterations)}, {self.backend})"
            )
        counts = torch.bincount(self.status.reshape(-1)).tolist()
        parts = [f"{count:,} {Status(code)}" for code, count in enumerate(counts) if count]
        feasible = self.status != Status.INFEASIBLE
        if feasible.any():
            parts.append(f"mean {name} {self.bound[feasible].mean().item():.7g}")
            parts.append(f"mean gap {self.gap[feasible].mean().item():.3g}")
        return f"Result({', '.join([f'batch {list(self.bound.shape)}', *parts, self.backend])})"
