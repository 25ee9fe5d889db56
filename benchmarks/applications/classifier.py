"""Does `AUCClassifier` rank held-out rows as well as logistic regression, and how fast does it fit?

Both are at their defaults. Logistic regression gets standardised features, once by mean and
standard deviation and once by median and quartiles. The folds are 5-fold, stratified, repeated.
"""

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import RepeatedStratifiedKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import RobustScaler, StandardScaler

from benchmarks import harness
from benchmarks.problems import datasets
from gfoi_jax.sklearn import AUCClassifier

MODELS = {
    "Ours": AUCClassifier(random_state=0),
    "With `alpha=0`": AUCClassifier(alpha=0, random_state=0),
    "Logistic": make_pipeline(StandardScaler(), LogisticRegression(max_iter=1_000)),
    "With a robust scaler": make_pipeline(RobustScaler(), LogisticRegression(max_iter=1_000)),
}


def imbalanced(num_rows, num_features=10, wild_share=0.01, seed=0):
    """Normal features with 5% positives. Some rows, of either class, are 30 times too large."""
    rng = np.random.default_rng(seed)
    labels, gap = rng.random(num_rows) < 0.05, rng.normal(size=num_features)
    features = rng.normal(size=(num_rows, num_features))
    features += 1.8 * np.outer(labels, gap / np.linalg.norm(gap))
    features[rng.random(num_rows) < wild_share] *= 30
    return features, labels


def measure(name, features, labels, num_repeats):
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=num_repeats, random_state=0)
    runs = [
        cross_validate(m, features, labels, cv=folds, scoring="roc_auc") for m in MODELS.values()
    ]
    ours, _, logistic, _ = runs
    return [
        name,
        *(f"{run['test_score'].mean():.4f}" for run in runs),
        f"{ours['fit_time'][0]:.1f} / {np.median(ours['fit_time']):.2f}",
        f"{np.median(logistic['fit_time']):.3f}",
    ]


def main() -> None:
    report = harness.Report("classifier", harness.parser(__doc__), "scikit-learn")
    quick = report.options.quick
    if quick:
        for name in ("Ours", "With `alpha=0`"):
            MODELS[name].set_params(num_steps=2)
        rows = [measure("imbalanced", *imbalanced(300), 1)]
    else:
        rows = [
            measure(name, *datasets.load(name, standardise=False), 4) for name in datasets.FILES
        ]
        rows += [
            measure("breast cancer", *load_breast_cancer(return_X_y=True), 4),
            measure("4,000 × 10, 1% wild", *imbalanced(4_000), 4),
            measure("4,000 × 10, none wild", *imbalanced(4_000, wild_share=0), 4),
            measure("125,000 × 20, 1% wild", *imbalanced(125_000, 20), 1),
        ]
    print("The mean held-out AUC, and the seconds of a fit.")
    report.table("auc", ["Data", *MODELS, "Our fit, s: first / median", "Logistic's, s"], rows)


if __name__ == "__main__":
    main()
