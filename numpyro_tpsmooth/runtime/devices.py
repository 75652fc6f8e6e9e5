"""How JAX is run: with which settings, how compiled, and where the user's devices come in."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

COMPILER_OPTIONS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False}
    if jax.__version_info__ < (0, 11)
    else {"xla_backend_optimization_level": 1}
)
"""The older emitters, while XLA has them, compile in half the time and run about as fast. The newer
ones vectorise by themselves, so further passes only lengthen compiling."""

REPLACEMENTS: ContextVar[Mapping[Any, Any] | None] = ContextVar("replacements", default=None)


@contextmanager
def own_settings(*, x64: bool = True) -> Iterator[None]:
    """64 bits, and JAX's defaults for whatever else could change a result or stop the work.

    Every use of JAX that we begin is inside this. It holds in this thread alone, and until it
    is left, so the user's own settings stand everywhere else.
    """
    with (
        jax.enable_x64(x64),
        standard_promotion(),
        jax.default_matmul_precision(None),
        # A search tries points where the likelihood is zero or undefined, and then steps back.
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.check_tracer_leaks(False),
        jax.transfer_guard("allow"),
        jax.default_prng_impl("threefry2x32"),
        jax.threefry_partitionable(True),
        jax.legacy_prng_key("allow"),
        jax.debug_key_reuse(False),
    ):
        yield


@contextmanager
def standard_promotion() -> Iterator[None]:
    """NumPy's broadcasting: all that we ask for in code that the user runs, at their precision."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@lru_cache(maxsize=512)
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """It is kept for as long as the same object is passed."""
    return jax.jit(function, compiler_options=COMPILER_OPTIONS)


def shardable(plain: Callable[P, T]) -> Callable[P, T]:
    """Marks a heavy function that `distributed/devices.py` replaces, if the user gave `devices`."""

    @wraps(plain)
    def chosen(*args: P.args, **kwargs: P.kwargs) -> T:
        return (REPLACEMENTS.get() or {}).get(chosen, plain)(*args, **kwargs)

    return chosen
