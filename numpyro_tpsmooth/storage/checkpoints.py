"""A search's progress, in a file small enough to write after every round."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.estimation.objective import Objective
from numpyro_tpsmooth.fitting.candidates import StartCounts
from numpyro_tpsmooth.fitting.problem import EarlierFit, Problem
from numpyro_tpsmooth.fitting.stages import Result, Stages
from numpyro_tpsmooth.fitting.start import Start
from numpyro_tpsmooth.storage import archive
from numpyro_tpsmooth.storage.archive import FileName
from numpyro_tpsmooth.storage.codec import decode, encode
from numpyro_tpsmooth.storage.frames import pack_frame
from numpyro_tpsmooth.storage.models import pack_model
from numpyro_tpsmooth.storage.snapshot import agrees


def with_checkpoint(stages: Stages[Result], path: FileName | None) -> Stages[Result]:
    """The stages, going on from the file if it is there, and writing it after each round."""
    if path is None:
        return stages
    opened: list[Checkpoint] = []

    def start(problem: Problem) -> Start:
        opened.append(Checkpoint.of(path, problem))
        return opened[-1].resume(problem.whole) or stages.start(problem)

    return replace(stages, start=start, after_round=lambda *found: opened[-1].write(*found))


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    digests: Mapping[str, str]
    """Of all that decides the answer, so that no other fit takes up this one's progress."""

    @classmethod
    def of(cls, path: FileName, problem: Problem) -> "Checkpoint":
        binding, series, given = problem.binding, problem.binding.series, problem.settings
        # An earlier fit goes by its terms, since it may itself have been resumed.
        start = given.start
        origin = (
            start.binding.series.layout.coefficient_labels
            if isinstance(start, EarlierFit)
            else start
        )
        settings = [origin, problem.fixed, given.method, given.select, given.starts, given.seed]
        covariates = sorted({name for d in binding.designs.values() for name in d.covariates})
        table = [
            pack_frame(binding.frame.filter(covariates).reset_index(drop=True))[0],
            [(emission.y, emission.observed) for emission in series.emissions],
            [binding.tracks.order, series.first, series.transitions.gaps, series.allowed],
        ]
        parts = {"model": pack_model(series.layout.model), "table": table, "arguments": settings}
        return cls(archive.writable(path), {name: _digest(part) for name, part in parts.items()})

    def resume(self, objective: Objective) -> Start | None:
        """Where an earlier call left off, if there was one."""
        if not self.path.exists():
            return None
        content, arrays = archive.read(self.path, "checkpoint")
        with archive.refusing_damage(self.path):
            saved = decode(content, arrays, {})
            for name, digest in self.digests.items():
                if saved["digests"][name] != digest:
                    raise self._refusal(name)
            vector = objective.basis.to_working(saved["coefficients"])
            if not agrees(objective, vector, saved["objective"]):
                raise self._refusal("model's own families, functions or priors")
            return Start(vector, saved["lambdas"], StartCounts(*saved["starts"]), saved["labelled"])

    def write(self, first: Start, estimate: Estimate) -> None:
        saved = {
            "digests": self.digests,
            "coefficients": estimate.objective.basis.to_coefficients(estimate.record.vector),
            "lambdas": estimate.record.lambdas,
            "objective": estimate.point.mode.position.value,
            "starts": list(first.starts),
            "labelled": first.labelled,
        }
        archive.write(self.path, "checkpoint", *encode(saved))

    def _refusal(self, what: str) -> InputError:
        return InputError(
            f"The checkpoint {self.path} is of another fit, which differs in the {what}. Repeat "
            "the call that wrote it, or delete it, or give another path."
        )


def _digest(value: Any) -> str:
    content, arrays = encode(value)
    digest = hashlib.sha256(json.dumps(content).encode())
    for array in arrays:
        digest.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
