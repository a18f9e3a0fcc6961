"""
Fit trials that come in groups
==============================

In EEG and imaging, each subject gives several rows, and those rows resemble each other. A model can
then recognise the subject instead of the diagnosis. If `FisherLDA` holds out single rows to tune
itself, it is fooled in the same way, and becomes far too sure of itself. Pass ``groups`` to `fit`,
and it holds out whole subjects.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics import log_loss

import traceratio as tr

rng = np.random.default_rng(0)


def study(n_subjects, n_trials=6, n_channels=200):
    """Each subject has a signature in every channel. The diagnosis shows weakly in twenty."""
    subjects = np.repeat(np.arange(n_subjects), n_trials)
    is_patient = subjects % 2
    X = rng.normal(size=(n_subjects, n_channels))[subjects]
    X += 0.5 * rng.normal(size=X.shape)
    X[:, :20] += 0.5 * is_patient[:, None]
    return X, is_patient, subjects


X, y, subjects = study(60)
X_new, y_new, _ = study(500)
models = {
    "fit(X, y)": tr.FisherLDA().fit(X, y),
    "fit(X, y, groups=subjects)": tr.FisherLDA().fit(X, y, groups=subjects),
}

# %%
# Without groups, the fit's own estimate of its accuracy is nearly perfect, and its probabilities
# for new subjects are extreme and often wrong. With groups, both are close to the truth. A log loss
# above 0.69 is worse than always answering "one half".

losses = {}
_, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for ax, (call, model) in zip(axes, models.items(), strict=True):
    probabilities = model.predict_proba(X_new)[:, 1]
    losses[call] = log_loss(y_new, probabilities)
    print(
        f"{call}\n  accuracy: {model.cv_scores_.max():.2f} by its own estimate, "
        f"{model.score(X_new, y_new):.2f} on new subjects; log loss {losses[call]:.2f}"
    )
    by_class = [probabilities[y_new == label] for label in (0, 1)]
    ax.hist(by_class, bins=12, range=(0, 1), label=["controls", "patients"])
    ax.set(title=call, xlabel="predicted probability of being a patient")
axes[0].set_ylabel("trials of new subjects")
axes[1].legend()
plt.show()

# %%
# For another kind of split, such as for a time series, give the estimator a scikit-learn splitter:
# ``FisherLDA(cv=TimeSeriesSplit())``.
