"""Turn what a caller passes into checked tensors, or raise an error that names the cause."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any] | float

# Sums of millions of such scores still fit in float64.
LARGEST_SCORE = 1e290


def integers(value: Any, name: str) -> np.ndarray:
    """`value` as a new int64 array. Floats are refused: rounding an index would hide a mistake."""
    try:
        array = value.detach().cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of integers: {error}") from None
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not {array.dtype}")
    return array.astype(np.int64)


def whole_number(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def non_negative(value: Any, name: str, *, infinite: bool = False) -> float:
    if type(value) is not float:  # the checks below take microseconds
        if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if number < 0:
        raise ValueError(f"{name} must not be negative, but it is {number}")
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise ValueError(f"{name} must be a finite number, not {number}")
    return number


def scores(named: dict[str, Any]) -> list[Tensor]:
    """The named arguments as tensors of one floating type, on one device.

    The type is the widest among the floating tensors and arrays, and at least float32. Lists and
    integers follow the others; alone they give float64, which is what Python's numbers hold.
    """
    tensors = [_tensor(value, name) for name, value in named.items()]
    given = {
        tensor.dtype
        for tensor, value in zip(tensors, named.values(), strict=True)
        if isinstance(value, Tensor | np.ndarray) and tensor.is_floating_point()
    }
    dtype = torch.float32 if given and torch.float64 not in given else torch.float64
    devices = {value.device for value in named.values() if isinstance(value, Tensor)}
    if len(devices) > 1:
        raise ValueError(f"the scores are on different devices: {sorted(map(str, devices))}")
    device = devices.pop() if devices else torch.device("cpu")
    return [_convert(t, name, device, dtype) for name, t in zip(named, tensors, strict=True)]


def _tensor(value: Any, name: str) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value, order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}")
    return value


def _convert(tensor: Tensor, name: str, device: torch.device, dtype: torch.dtype) -> Tensor:
    if tensor.dtype == torch.float64 and dtype == torch.float32:
        check_fits(largest_finite(tensor), dtype, name)
    return tensor.to(device=device, dtype=dtype)


def largest_finite(tensor: Tensor) -> float:
    """The largest magnitude among the finite entries."""
    if tensor.numel() == 0:
        return 0.0
    low, high = (float(end) for end in torch.aminmax(tensor.detach()))
    if not (math.isfinite(low) and math.isfinite(high)):
        return largest_finite(tensor.detach().nan_to_num(0.0, 0.0, 0.0))
    return max(-low, high)


def check_fits(magnitude: float, dtype: torch.dtype, name: str) -> None:
    if magnitude > min(torch.finfo(dtype).max, LARGEST_SCORE):
        raise ValueError(
            f"{name} has a finite entry of magnitude {magnitude:.3g}, which would overflow "
            f"{dtype}; write -inf to forbid a state"
        )


def check_scores(tensor: Tensor, name: str, *, finite: bool = False) -> None:
    """Refuse NaN and +inf, and with `finite` also -inf."""
    tensor = tensor.detach()
    if tensor.numel() == 0:
        return
    low, high = torch.aminmax(tensor)
    if high < math.inf and (low > -math.inf or not finite):
        return
    bad = ~tensor.isfinite() if finite else ~(tensor < math.inf)
    place = bad.nonzero()[0].tolist()
    value = float(tensor[tuple(place)])
    found = "NaN" if math.isnan(value) else f"{value:+}"
    allowed = "they must be finite" if finite else "a score must be finite or -inf"
    raise ValueError(f"{name} has {found} at index {place}; {allowed}")


def check_scopes(scopes: np.ndarray, variables: int, name: str) -> None:
    """Refuse a row of `scopes`, [F, arity], that names a missing variable or one twice."""
    if scopes.size and (scopes.min() < 0 or scopes.max() >= variables):
        row = int(((scopes < 0) | (scopes >= variables)).any(1).argmax())
        raise ValueError(
            f"{name.format(row)} {tuple(scopes[row].tolist())} is out of range: "
            f"the variables are 0 to {variables - 1}"
        )
    ordered = scopes if scopes.shape[1] <= 2 else np.sort(scopes, axis=1)
    twice = ordered[:, 1:] == ordered[:, :-1]
    if twice.any():
        row = int(twice.any(1).argmax())
        raise ValueError(
            f"{name.format(row)} {tuple(scopes[row].tolist())} joins a variable to itself; "
            "name each variable once"
        )


def common_batch(named: Mapping[str, Sequence[int]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*{tuple(shape) for shape in named.values()})
    except ValueError:
        distinct = {tuple(shape): name for name, shape in named.items() if len(shape)}
        listed = ", ".join(f"{name} {list(shape)}" for shape, name in distinct.items())
        raise ValueError(f"the batch shapes do not broadcast: {listed}") from None
