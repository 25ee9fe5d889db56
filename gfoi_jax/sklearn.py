"""The paper's application as a scikit-learn estimator. It needs the extra `sklearn`."""

from typing import Any, Self

import jax
import numpy as np

from gfoi_jax.auc.fit import fit_direction, fit_threshold
from gfoi_jax.core import checks

with checks.needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils import Tags, check_array, check_random_state
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["AUCClassifier"]


class AUCClassifier(ClassifierMixin, BaseEstimator):
    """A linear classifier for two classes that maximises the area under the ROC curve directly.

    A row can spoil only the pairs that it is in, however wild its values, so outliers barely move
    the fit. The features need no scaling.

    Args:
        alpha: The strength of the regularisation, which also falls as the rows grow. With 0 the
            fit comes close to the greatest training AUC, and overfits small data.
        num_steps: The steps of the search. Each ranks 200 rows of each class.
        random_state: Fixes the result: an integer, a `numpy.random.RandomState` or None.

    Attributes:
        classes_: The two labels, sorted. The second has the higher scores.
        coef_: The score's weights in the features' own units, shaped `(1, n_features)`.
        intercept_: Shaped `(1,)`. It puts 0 at the threshold with the best training accuracy.
        n_features_in_: The number of features.
        feature_names_in_: Their names, if `X` was a data frame with strings for names.

    Examples:
        >>> X, y = [[0, 300], [1, 100], [2, 900], [3, 700]], ["no", "no", "yes", "yes"]
        >>> AUCClassifier(random_state=0).fit(X, y).predict([[3, 800]]).tolist()
        ['yes']
    """

    def __init__(self, *, alpha: float = 1.0, num_steps: int = 1_000, random_state: Any = None):
        self.alpha = alpha
        self.num_steps = num_steps
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the score and its threshold. A weight of k counts as k copies of the row."""
        alpha = checks.positive("alpha", self.alpha, or_zero=True)
        num_steps = checks.integer("num_steps", self.num_steps, 1)
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        if (kind := type_of_target(y, input_name="y")) != "binary":
            raise ValueError(
                f"Only binary classification is supported. The type of the target is {kind}. "
                "For more classes, wrap this in OneVsRestClassifier."
            )
        classes, labels = np.unique(y, return_inverse=True)
        X, is_positive, weights = _merged(X, labels, _checked_weights(sample_weight, len(X)))
        if is_positive.all() or not is_positive.any():
            raise ValueError(
                "AUCClassifier needs samples of 2 classes, but the rows that have any weight hold "
                f"only one class: {classes[int(is_positive[0])]!r}."
            )
        key = jax.random.key(check_random_state(self.random_state).randint(2**31))
        direction = fit_direction(X, is_positive, weights, alpha, num_steps, key)
        self.classes_, self.coef_ = classes, direction[None]
        self.intercept_ = -np.array([fit_threshold(X @ direction, is_positive, weights)])
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Each row's score. Above 0, the prediction is `classes_[1]`. It is no probability."""
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return X @ self.coef_[0] + self.intercept_[0]

    def predict(self, X: Any) -> np.ndarray:
        """Each row's label."""
        is_positive = self.decision_function(X) > 0
        return self.classes_[is_positive.astype(int)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _checked_weights(sample_weight: Any, size: int) -> np.ndarray:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(size, 1 if sample_weight is None else sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (size,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {size} rows.")
    if weights.min() < 0 or weights.max() == 0:
        raise ValueError("sample_weight must not be negative, and its weights not all zero.")
    return weights


def _merged(
    X: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Distinct rows, sorted, with their total weights: order and repeats then change nothing."""
    kept = weights > 0
    rows, places = np.unique(np.column_stack([X, labels])[kept], axis=0, return_inverse=True)
    return rows[:, :-1], rows[:, -1] == 1, np.bincount(places.ravel(), weights[kept])
