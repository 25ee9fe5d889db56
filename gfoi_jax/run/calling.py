"""Check a call's options, and decide whether its objective is compiled or called in Python."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax

from gfoi_jax.core import checks
from gfoi_jax.run import trace_check
from gfoi_jax.run.plan import Plan, refuse_tracers
from gfoi_jax.run.traced_objective import Traces, exact_products
from gfoi_jax.step.problem import Problem
from gfoi_jax.step.stepper import INDEPENDENT

# The options that only a Python objective can take, with their defaults.
_FOR_PYTHON = {"workers": None, "asynchronous": False, "on_error": "raise", "timeout": None}


def planned(options: Mapping[str, Any], of_residuals: bool = False) -> tuple[Plan, Traces | None]:
    """The call's plan, and the traces of its objective if that is to be compiled.

    `of_residuals` says that the trace must be right in each residual, and not in the value.
    """
    problem, jit = Problem.of_call(options), _checked_jit(options)
    plan = Plan.of(options, problem, is_python=jit is False)
    if plan.is_python:
        return plan, None
    traces = _traces(plan, bool(jit), of_residuals)
    return plan if traces else dataclasses.replace(plan, is_python=True), traces


def _traces(plan: Plan, is_forced: bool, of_residuals: bool) -> Traces | None:
    """The objective for JAX to compile, or None if it is to be called in Python."""
    refuse_tracers(jax.device_put(0))  # Under `jit` any operation gives a tracer.
    with plan.searching():
        doubt = None if is_forced else trace_check.doubt_about_start(plan)
        if doubt is None:
            plan.check_size()
            traces = Traces(plan.problem.objective, plan.like.packing.like, plan.key_impl)
            with exact_products():  # The plain calls must round as the trace does.
                if is_forced or (doubt := trace_check.doubt(plan, traces, of_residuals)) is None:
                    return traces
    warnings.warn(
        f"{doubt} So it is called in Python, which is slower. To choose for yourself, pass "
        "jit=False or jit=True.",
        stacklevel=checks.users_stacklevel(),
    )
    return None


def _checked_jit(options: Mapping[str, Any]) -> bool | None:
    """Check the options about calling `fun`. Give `jit`, or what the others imply for it."""
    checks.function("callback", options["callback"], or_none=True)
    checks.one_of("progress", options["progress"], (None, True, False))
    checks.one_of("jit", jit := options["jit"], (None, True, False))
    checks.one_of("asynchronous", options["asynchronous"], (True, False))
    checks.one_of("on_error", options["on_error"], ("raise", "skip"))
    if options["asynchronous"] and options["vectorized"]:
        raise ValueError("asynchronous=True hands out single points, so fun cannot be vectorized.")
    name = next((name for name, usual in _FOR_PYTHON.items() if options[name] != usual), None)
    if jit and name:
        raise ValueError(f"{name} is for calls in Python, so it cannot go with jit=True.")
    if options["mesh"] is None:
        # A trace would draw the function's own random numbers only once.
        draws_itself = jit is None and options["noisy"] == INDEPENDENT
        return False if name or draws_itself else jit
    if jit is False or name:
        raise ValueError(
            f"mesh spreads a compiled objective, so it cannot go with {name or 'jit=False'}. For a "
            "Python objective, use workers alone."
        )
    return True
