"""The public attributes of the released classes, and their values as plain data.

A pickle of plain data does not depend on our classes. So it shows what an object held, even if a
later release opens that object with a default in the place of a field.
"""

import operator

import jax
import numpy as np


def within(owner, names):
    return [f"{owner}.{name}" for name in names]


INFO = ["min_value", "max_value", "gamma", "scale", "grad_norm", "ess", "num_invalid"]
HISTORY = within("history", ["step", "nfev", "mean", *INFO])
TRIALS = within("trials", ["x", "value", "constraints", "equalities", "residuals", "status"])
MINIMA = within("minima", ["x", "fun", "count", "verified"])
RESTARTS = within("restarts", ["x", "fun", "maxcv", "status"])
ANSWER = ["x", "fun", "fun_stderr", "maxcv", "residuals"]
ERROR_BARS = ["covariance", "x_stderr"]
SOLUTION = [*ANSWER, *ERROR_BARS, "nfev", "nit", "status", "success", "mean"]
RESULT = [*SOLUTION, "message", *RESTARTS, *HISTORY, *TRIALS, *MINIMA]
FRONT = ["x", "fun", "nfev", "status", "message", "ideal", "nadir"]
STATE = ["mean", "best_x", "best_value", "best_violation", "count"]
GRADIENT_STATE = ["count", "key", *within("info", INFO)]
TRAINING_INFO = within("info", ["mean_value", "width", "agreement", "loss_scale"])
MONITORED_STATE = [*GRADIENT_STATE, *TRAINING_INFO, "aux"]


def plain(value, names):
    """The attributes with these dotted names, as pytrees of NumPy's arrays."""

    def read(name):
        if getattr(value, name.partition(".")[0]) is None:
            return None
        return jax.tree.map(np.asarray, operator.attrgetter(name)(value))

    return {name: read(name) for name in names}


def of_trial(trial):
    key = None if trial.key is None else np.asarray(jax.random.key_data(trial.key))
    return plain(trial, ["id", "x"]) | {"key": key}
