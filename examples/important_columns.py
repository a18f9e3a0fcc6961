"""
Find the columns that matter
============================

The coefficients of a linear classifier say how to compute its score. They do not say which columns
differ between the classes, for two reasons. A coefficient depends on its column's units. And a
column that knows nothing of the classes can get a large one, if it cancels noise in another.

Here a drug raises a marker in the blood. The marker's assay also drifts with the temperature of the
laboratory, which has nothing to do with who took the drug.
"""

import matplotlib.pyplot as plt
import numpy as np

import traceratio as tr

rng = np.random.default_rng(0)
n = 2000
took_drug = np.arange(n) % 2
temperature = rng.normal(21, 1.5, n)
columns = {
    "marker (ng/l)": 60 * took_drug + 30 * temperature + rng.normal(0, 25, n),
    "temperature (°C)": temperature,
    "pulse (1/min)": 5 * took_drug + rng.normal(70, 10, n),
    "height (m)": rng.normal(1.7, 0.09, n),
}
X = np.column_stack(list(columns.values()))
model = tr.FisherLDA().fit(X, took_drug)

# %%
# Multiplying each coefficient by its column's standard deviation removes the units, and shows what
# the model *uses*. The correlation of each column with the model's score, known as the structure
# coefficient, shows what *differs* between the classes. With more than two classes or a sparse X,
# use scikit-learn's ``r_regression`` on X and one class's scores from ``decision_function``.

coefficients = model.coef_[0]
correlations = np.corrcoef(model.decision_function(X), X.T)[0, 1:]
views = {
    "coefficient\n(depends on the units)": coefficients,
    "times the standard deviation\n(what the model uses)": coefficients * X.std(axis=0),
    "correlation with the score\n(what differs between classes)": correlations,
}

_, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
for ax, (title, values) in zip(axes, views.items(), strict=True):
    ax.barh(list(columns), values)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_title(title, fontsize="medium")
axes[0].invert_yaxis()
plt.show()

# %%
# By raw coefficient, the temperature leads and the marker hardly shows. The model does need the
# temperature, to correct the marker. But only the marker and the pulse respond to the drug.
