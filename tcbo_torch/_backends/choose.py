"""Pick the back end for a model."""

from torch import Tensor

from tcbo_torch._backends.reference.runner import TorchRunner
from tcbo_torch._backends.runner import Runner
from tcbo_torch._model.model import Model
from tcbo_torch._schedule.schedule import Schedule

BACKENDS = "auto", "torch", "numba", "triton"


def start(
    backend: str, model: Model, schedule: Schedule, temperature: float, messages: Tensor | None
) -> tuple[str, Runner]:
    """The name of the back end that will run, and its runner."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!r}")
    if backend == "auto":
        backend = "numba" if model.device.type == "cpu" else "torch"
    if backend == "numba" and model.device.type == "cpu":
        from tcbo_torch._backends.cpu.runner import CpuRunner

        return backend, CpuRunner(model, schedule, temperature, messages)
    if backend != "torch":
        raise ValueError(f"the {backend} back end cannot run a model on {model.device}")
    return backend, TorchRunner(model, schedule, temperature, messages)
