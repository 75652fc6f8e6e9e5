"""The formula level's front door."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from numpyro_tpsmooth.distributed.agreement import agreed_table, own_table
from numpyro_tpsmooth.distributed.exchange import from_all
from numpyro_tpsmooth.distributed.fit import DistributedFit, finish
from numpyro_tpsmooth.distributed.objective import SummedObjective
from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.estimation.estimate import Estimate, check_settings, estimate, fixed_lambdas
from numpyro_tpsmooth.fitting.stages import checked, ordered, unexpected_order
from numpyro_tpsmooth.fitting.start import Start, cold_start, warm_start
from numpyro_tpsmooth.likelihood.limits import checked_objective
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.model.binding import Binding, bind_model
from numpyro_tpsmooth.model.limits import check_starts
from numpyro_tpsmooth.model.reading import check_series, table_for
from numpyro_tpsmooth.model.specification import Specification
from numpyro_tpsmooth.results.fit import Fit, restored
from numpyro_tpsmooth.runtime.arguments import check_count, whole_seed
from numpyro_tpsmooth.runtime.devices import mesh_of, sharded_over
from numpyro_tpsmooth.runtime.threads import small_blas
from numpyro_tpsmooth.runtime.types import GivenLambdas, Method, Seed, Table
from numpyro_tpsmooth.storage.archive import FileName, refusing_damage
from numpyro_tpsmooth.storage.checkpoints import Checkpoint
from numpyro_tpsmooth.storage.fits import read_fit

if TYPE_CHECKING:
    import jax


class HMM(Specification):
    """A hidden Markov model whose transitions and observation laws may depend on covariates.

    Row t's covariates govern the step into row t. Each row of the transition matrix is a softmax
    with staying as the reference.

    Parameters
    ----------
    states
        A count, which gives the labels 0, 1, ..., or a list of labels. One state gives a GAM.
    observations
        Column names to families. They are independent given the state, and each may be missing.
    transitions
        One formula for every transition, or `{(from, to): formula}` with the rest constant.
    forbidden
        `(from, to)` pairs whose probability is exactly zero.
    knots
        Covariates to knots. On a cyclic basis, two values give the period.
    initial
        The state's law at a track's first row: "stationary", "estimated", a `Periodic`, or fixed
        probabilities.
    track
        The column, or columns, that split the table into independent series. Within a track the
        table's order is the order in time.
    time
        A column of irregular times, which makes the transition formulas those of log rates, for
        each unit of that column, or for each day if it holds dates.
    known_states
        A column with the state's label where it is known, and missing elsewhere.
    tie
        "transitions" or "states", to give a term the same lambdas across them; or lists of
        lambda names that are to be equal; or a list of several of these.
    priors
        Names to NumPyro distributions, for unpenalised coefficients on the link scale. A name is
        a parameter ("transitions", "step.mean"), one predictor ("0->1", "step.mean[0]"), or
        either with a coefficient ("0->1:Intercept", "transitions:x"). The default is flat.
    functions
        Names to functions of arrays, which formulas may then call.
    """

    def fit(
        self,
        data: Table,
        start: Mapping[str, Any] | Fit | None = None,
        lambdas: GivenLambdas | None = None,
        method: Method = "efs",
        *,
        select: bool = False,
        starts: int | None = None,
        seed: Seed = 0,
        max_rounds: int = 100,
        checkpoint: FileName | None = None,
        distributed: bool = False,
        devices: Sequence["jax.Device"] | None = None,
        progress: bool = True,
    ) -> Fit:
        """Estimate the coefficients and the lambdas. Neither the model nor the table changes.

        States come out in the order of the first variable's mean, unless the model or `start`
        tells them apart.

        Parameters
        ----------
        data
            A pandas, polars or Arrow table, or a dict of arrays.
        start
            An earlier fit, or natural values such as `{"step.mean": [0.3, 1.1]}`; "transitions"
            takes a matrix. What is left out comes from the data.
        lambdas
            A mapping fixes the lambdas that it names, and a sequence fixes all.
        method
            "efs", the extended Fellner-Schall method, or "reml", which also follows the change
            of the Hessian with the lambdas, at two more Hessians for each lambda and round.
        select
            Penalise each smooth's null space too, so that a term can drop out.
        starts
            How many starts to try. The default is two for each state, and more if they disagree.
            With more starts, more of the best are improved by exchanges of states.
        seed
            For the random ones among those starts.
        max_rounds
            How many times the lambdas may be updated.
        checkpoint
            A file to keep the progress in. If the process is killed, the same call goes on from
            the last finished round.
        distributed
            Take `data` as this process's share of the tracks, after `jax.distributed.initialize`.
        devices
            JAX devices of this process, such as `jax.local_devices()`, to shard the work over.
            By default the matrix products are NumPy's, which is quicker on a CPU.
        progress
            Show a bar if the fit takes more than a few seconds.
        """
        check_settings(method, max_rounds)
        _check_start(start, starts)
        seed = whole_seed(seed)
        mesh = mesh_of(devices)
        # The fit keeps its own copy, so that later changes to the user's table can't reach it.
        frame = table_for(self, own_table(data) if distributed else data).copy()
        if distributed:  # the processes must try the same starts
            seed = from_all(partial(whole_seed, seed))[0]
        binding = bind_model(
            self, agreed_table(self, frame) if distributed else frame, select=select
        )
        check_series(self, frame)
        objective = checked_objective(binding.series)
        check_starts(starts or 1, len(self.states), len(frame))
        summed = SummedObjective(objective, frame) if distributed else None
        fixed = fixed_lambdas(objective.penalties.names, lambdas)
        free = np.isnan(fixed)
        keeper = None
        if checkpoint is not None:
            # An earlier fit goes by its terms, since it may itself have been resumed.
            origin = start._labels if isinstance(start, Fit) else start
            keeper = Checkpoint.of(
                checkpoint, binding, [origin, fixed, method, select, starts, seed]
            )
        resumed = None if keeper is None else keeper.resume(summed or objective)
        with small_blas(), sharded_over(mesh):
            first = resumed or _first(binding, objective, fixed, start, starts, seed)

        def present(estimated: Estimate) -> Fit:
            estimated = checked(objective, estimated)
            if summed is not None:
                return DistributedFit(
                    summed.binding, objective, estimated, first.starts, summed.rows
                )
            return Fit(binding, objective, estimated, first.starts)

        def search(vector: np.ndarray, lambdas: np.ndarray) -> Estimate:
            return estimate(
                summed or objective,
                vector,
                np.where(free, lambdas, fixed),
                free,
                method=method,
                max_rounds=max_rounds,
                progress=progress,
                present=present,
                on_round=None if keeper is None else partial(keeper.write, first),
            )

        with sharded_over(mesh):
            estimated = search(first.vector, first.lambdas)
            unlabelled = not first.labelled and estimated.record.failure is None
            estimated = ordered(objective, estimated, search) if unlabelled else estimated
            fit = present(estimated)
            if summed is not None:
                finish(fit, summed)
        for message in fit._concerns + (
            unexpected_order(objective, estimated) if unlabelled else []
        ):
            warn(message)
        return fit


def load(
    path: FileName,
    *,
    families: Mapping[str, Any] | None = None,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Fit:
    """Open a file that `Fit.save` wrote. Nothing in it is run.

    A file holds no code, so what was your own is passed again. An error names what is lacking.

    Parameters
    ----------
    path
        The file.
    families
        Names to what `family` returned, as in `{"Gumbel": Gumbel}`.
    functions
        The model's `functions`.
    priors
        The model's `priors`, if some aren't plain NumPyro distributions such as `Normal` or
        `StudentT`, which the file holds itself.
    """
    saved = read_fit(path, HMM, families, functions, priors)
    with refusing_damage(path):
        return restored(saved)


def _check_start(start: object, starts: int | None) -> None:
    if starts is not None:
        check_count("starts", starts)
        if isinstance(start, Fit):
            raise InputError("Give either an earlier fit as `start`, or `starts`, but not both.")


def _first(
    binding: Binding,
    objective: SeriesObjective,
    fixed: np.ndarray,
    start: Any,
    starts: int | None,
    seed: int,
) -> Start:
    if isinstance(start, Fit):
        return warm_start(binding, objective, fixed, start._binding, start._estimate, seed)
    return cold_start(binding, objective, fixed, start, starts, seed)
