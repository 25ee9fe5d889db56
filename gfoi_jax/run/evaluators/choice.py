"""Check a call's options, and decide whether its objective is compiled or called in Python."""

import warnings

import jax

from gfoi_jax.core import checks
from gfoi_jax.run.evaluators import trace_check
from gfoi_jax.run.evaluators.traced_objective import Traces, exact_products
from gfoi_jax.run.options.options import Mode, Options, refuse_tracers
from gfoi_jax.step.stepper import INDEPENDENT

# The options that only a Python objective can take, with their defaults.
_FOR_PYTHON = {"workers": None, "asynchronous": False, "on_error": "raise", "timeout": None}


def with_mode(options: Options, of_residuals: bool = False) -> tuple[Options, Traces | None]:
    """The options with their mode decided, and the objective's traces if it is to be compiled.

    `of_residuals` says that the trace must be right in each residual, and not in the value.
    """
    if (jit := _checked_jit(options)) is False:
        return options, None
    compiled = options.replace(mode=Mode.COMPILED)
    traces = _traces(compiled, bool(jit), of_residuals)
    return compiled if traces else options, traces


def _traces(options: Options, is_forced: bool, of_residuals: bool) -> Traces | None:
    """The objective for JAX to compile, or None if it is to be called in Python."""
    refuse_tracers(jax.device_put(0))  # Under `jit` any operation gives a tracer.
    with options.searching():
        doubt = None if is_forced else trace_check.doubt_about_start(options)
        if doubt is None:
            options.check_size()
            traces = Traces(options.problem.objective, options.like.packing.like, options.key_impl)
            with exact_products():  # The plain calls must round as the trace does.
                if is_forced or (doubt := trace_check.doubt(options, traces, of_residuals)) is None:
                    return traces
    warnings.warn(
        f"{doubt} So it is called in Python, which is slower. To choose for yourself, pass "
        "jit=False or jit=True.",
        stacklevel=checks.users_stacklevel(),
    )
    return None


def _checked_jit(options: Options) -> bool | None:
    """Check the options about calling `fun`. Give `jit`, or what the others imply for it."""
    checks.function("callback", options.callback, or_none=True)
    checks.one_of("progress", options.progress, (None, True, False))
    checks.one_of("jit", jit := options.jit, (None, True, False))
    checks.one_of("asynchronous", options.asynchronous, (True, False))
    checks.one_of("on_error", options.on_error, ("raise", "skip"))
    if options.asynchronous and options.vectorized:
        raise ValueError("asynchronous=True hands out single points, so fun cannot be vectorized.")
    name = next(
        (name for name, usual in _FOR_PYTHON.items() if getattr(options, name) != usual), None
    )
    if jit and name:
        raise ValueError(f"{name} is for calls in Python, so it cannot go with jit=True.")
    if options.mesh is None:
        # A trace would draw the function's own random numbers only once.
        draws_itself = jit is None and options.noisy == INDEPENDENT
        return False if name or draws_itself else jit
    if jit is False or name:
        raise ValueError(
            f"mesh spreads a compiled objective, so it cannot go with {name or 'jit=False'}. For a "
            "Python objective, use workers alone."
        )
    return True
