"""The formula level's front door."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpyro_tpsmooth.distributed.devices import on_devices
from numpyro_tpsmooth.distributed.partial import opened
from numpyro_tpsmooth.distributed.stages import across_processes
from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.fitting.ending import unexpected_order
from numpyro_tpsmooth.fitting.problem import EarlierFit, Settings
from numpyro_tpsmooth.fitting.stages import Stages
from numpyro_tpsmooth.model.reading import check_series
from numpyro_tpsmooth.model.specification import Specification
from numpyro_tpsmooth.results.fit import Fit, restored
from numpyro_tpsmooth.runtime.arguments import whole_seed
from numpyro_tpsmooth.runtime.threads import IMPORTING
from numpyro_tpsmooth.runtime.types import GivenLambdas, Method, Seed, Table
from numpyro_tpsmooth.storage.archive import FileName, refusing_damage
from numpyro_tpsmooth.storage.checkpoints import with_checkpoint
from numpyro_tpsmooth.storage.fits import read_fit

if TYPE_CHECKING:
    import jax


class HMM(Specification):
    """A hidden Markov model whose transitions and observations may depend on covariates.

    Row t's covariates govern the step into row t. Each row of the transition matrix is a softmax
    with staying as the reference.

    Parameters
    ----------
    states
        A count, which gives the labels 0, 1, ..., or a list of labels. One state gives a GAM.
    observations
        Column names to families. They are independent given the state, and each may be missing.
        With `known_states` there need be none.
    transitions
        One formula for every transition, or `{(from, to): formula}` with the rest constant.
        A number in place of a formula is a fixed probability or, with `time`, a fixed rate.
    forbidden
        `(from, to)` pairs whose probability is exactly zero. `(a, a)` makes a state last one row.
    knots
        Covariates to knots. On a cyclic basis, two values give the period.
    initial
        The state's distribution at a track's first row: "stationary", "estimated", a `Periodic`,
        fixed probabilities with None for any that are free, a formula such as "~ age", which is
        read at that row, or "conditional", to condition on first states that are known.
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
    censored
        Codes in the column `known_states`, each to the list of states that it may mean.
    exact
        With `time`, states that are never left, such as death. A row with the label of one is the
        instant of entering it.
    max_dwell
        For `dwell()` in the transitions' formulas, the rows spent in the state so far, which makes
        the model semi-Markov. Past this many rows `dwell()` stands still.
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
            How many starts to try. The default is two for each state (or from six like states
            on, four that split and merge states), and more if they disagree.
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
        origin = EarlierFit(start._binding, start._estimate) if isinstance(start, Fit) else start
        settings = Settings(
            origin, lambdas, method, select, starts, whole_seed(seed), max_rounds, progress
        )
        stages = across_processes(_STAGES) if distributed else _STAGES
        stages = with_checkpoint(stages, checkpoint)

        with on_devices(devices):
            # The fit keeps its own copy, so that later changes to the user's table can't reach it.
            frame = stages.read(self, data).copy()
            problem = stages.set_up(self, frame, settings)
            check_series(self, frame)
            first = stages.start(problem)
            estimate = stages.search(problem, first)
            fit = stages.result(problem, first, estimate)
            stages.finish(problem, fit)

        for message in fit._concerns + unexpected_order(problem.objective, first, estimate):
            warn(message)
        return fit


_STAGES = Stages[Fit](
    lambda problem, start, estimate: Fit(problem.binding, problem.objective, estimate, start.starts)
)


def load(
    path: FileName,
    *,
    families: Mapping[str, Any] | None = None,
    functions: Mapping[str, Callable[..., Any]] | None = None,
    priors: Mapping[str, Any] | None = None,
    model: Callable[..., Any] | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """Open a file that `save` wrote, as the `Fit` or `EFSResult` that it was.

    A file holds no code, and nothing in it is run, so what was your own is passed again. An error
    names what is lacking.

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
    model, args, kwargs
        For a result of `efs`: the NumPyro model, and the arguments that it was called with.
    """
    saved = read_fit(path, HMM, families, functions, priors)
    if isinstance(saved, dict):
        with IMPORTING:
            from numpyro_tpsmooth.results.own_model import result

        return result.restored(path, saved, model, args, kwargs)
    if model is not None:
        raise InputError(f"{path} holds the fit of a tps.HMM, and its model. Leave `model` out.")
    with refusing_damage(path):
        return opened(saved) if "totals" in saved.found else restored(saved)
