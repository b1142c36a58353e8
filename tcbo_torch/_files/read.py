"""The one way in for model files."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from tcbo_torch._files.evidence import parse_evidence
from tcbo_torch._files.limits import Limits
from tcbo_torch._files.text import plain_name, read_text
from tcbo_torch._files.uai import parse_uai
from tcbo_torch._model.model import Model


def read(
    path: str | PathLike[str],
    evidence: str | PathLike[str] | Mapping[Any, Any] | None = None,
    format: str | None = None,
) -> Model:
    """The float64 model in a UAI file, plain or compressed, with `evidence` applied."""
    if format not in (None, "uai", "lg"):
        raise ValueError(f"format must be 'uai' or 'lg', not {format!r}")
    limits = Limits()
    logs = format == "lg" or (format is None and plain_name(path).suffix.lower() == ".lg")
    model = parse_uai(path, read_text(path, limits), limits, logs=logs)
    if isinstance(evidence, str | PathLike):
        return model.condition(parse_evidence(evidence, read_text(evidence), model, limits))
    return model if evidence is None else model.condition(evidence)
