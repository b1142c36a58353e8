"""Solve the chunks that a folder lacks, and join all of them into one table."""

import time

import torch

from tcbo_torch._runs import rows, summary
from tcbo_torch._runs.config import Chunk, Config
from tcbo_torch._runs.folder import Folder, Totals
from tcbo_torch._runs.ranks import Ranks
from tcbo_torch._runs.solving import glasses, rehearse, solved
from tcbo_torch._solve.progress import Progress
from tcbo_torch._solve.status import Status

# Fewer models than this go to kernels that add in another order, which changes a bound's last
# digits. A short chunk of small models is filled up with copies, so that its rows are the same.
_FEWEST, _LARGEST_PADDED = 8, 4096


def run_sweep(config: Config, folder: Folder, ranks: Ranks, device: torch.device) -> str | None:
    """Returns the summary on rank 0."""
    began, chunks = time.monotonic(), list(config.chunks())
    missing, leftovers = None, []
    try:
        if ranks.rank == 0:
            rehearse(config, config.solve, device)
            folder.claim(config)
            leftovers = folder.leftovers()
            missing = [chunk for chunk in chunks if folder.totals(chunk) is None]
            if missing:
                folder.table.unlink(missing_ok=True)
    finally:
        identity, missing = ranks.from_first((config.identity(), missing))
    if missing is None:
        return None  # rank 0 is saying why
    if not ranks.all(identity == config.identity() and folder.record.exists()):
        raise ValueError(f"every rank needs the same config, and {folder.path} on a shared disk")

    _solve_chunks(config, folder, missing, ranks, device)
    ranks.all(True)
    if ranks.rank:
        return None
    by_case = [Totals()] * len(config.cases)
    for chunk in chunks:
        if (totals := folder.totals(chunk)) is None:
            raise ValueError(f"a finished chunk is gone from {folder.chunks}; run this again")
        by_case[chunk.case] = by_case[chunk.case].plus(totals)
    if not folder.table.exists():
        folder.join(rows.header(config), chunks)
        for path in leftovers:
            path.unlink(missing_ok=True)
    new = sum(chunk.models for chunk in missing)
    return summary.of_sweep(config, folder, by_case, new, time.monotonic() - began, ranks.size)


def _solve_chunks(
    config: Config, folder: Folder, missing: list[Chunk], ranks: Ranks, device: torch.device
) -> None:
    total, wanted = len(config.cases) * config.models["count"], sum(c.models for c in missing)
    # With one chunk there is nothing to count, so the solver shows its own progress.
    inner = None if len(missing) == 1 and ranks.size == 1 else False
    start, done = time.monotonic(), 0
    with Progress(None if ranks.rank == 0 and inner is False else False, at_once=True) as progress:
        while (number := ranks.ticket()) < len(missing):
            began, chunk = time.monotonic(), missing[number]
            text = f"{total - wanted + done:,} of {total:,} models"
            if done:
                text += f", about {summary.duration((began - start) * (wanted / done - 1))} left"
            progress.update((total - wanted + done) / total, text)

            case = config.cases[chunk.case]
            model = glasses(config, case, chunk.first, chunk.models, device)
            if chunk.models < _FEWEST and model.num_variables <= _LARGEST_PADDED:
                copies = torch.arange(_FEWEST).clamp(max=chunk.models - 1)
                result = solved(model[copies], case, config.solve, inner)[: chunk.models]
            else:
                result = solved(model, case, config.solve, inner)
            if (result.status == Status.INTERRUPTED).any():
                raise KeyboardInterrupt
            totals = rows.totals(result, time.monotonic() - began)
            folder.store(chunk, rows.rows(config, chunk, result), totals)
            del model, result
            done = ranks.count(chunk.models)
