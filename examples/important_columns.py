"""
Find the columns that matter
============================

Which columns set a class apart, and which does the model need? These are two questions, and
``coef_`` answers neither. A coefficient depends on its column's units, and a column that knows
nothing of the classes gets a large one if it cancels noise in another.

In this made-up study we know the truth. Drug A raises a marker in the blood. Drug B raises the
pulse, and is mostly given in one clinic. The marker's assay also drifts with the temperature of the
laboratory, which has nothing to do with the drugs. Nor has height.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.inspection import permutation_importance
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import traceratio as tr

rng = np.random.default_rng(0)
n = 3000
treatment = rng.choice(["placebo", "drug A", "drug B"], n)
took_a, took_b = treatment == "drug A", treatment == "drug B"
temperature = rng.normal(21, 1.5, n)
clinic = rng.choice(["east", "north", "west"], n)
clinic[took_b & (rng.random(n) < 0.5)] = "north"
table = pd.DataFrame(
    {
        "marker": 70 * took_a + 25 * temperature + rng.normal(0, 35, n),
        "temperature": temperature,
        "pulse": 30 * took_b + rng.normal(70, 8, n),
        "height": rng.normal(1.7, 0.09, n),
        "clinic": clinic,
    }
)
table = table.mask(rng.random(table.shape) < 0.03)  # some entries are missing
X, X_test, y, y_test = train_test_split(table, pd.Series(treatment), random_state=0)

# %%
# The model takes only numbers. So fill each gap with its column's median, and turn the clinic into
# one column of zeros and ones for each of its values, and one for a gap. Nothing needs scaling.

prepare = ColumnTransformer(
    [
        ("numbers", SimpleImputer(strategy="median"), ["marker", "temperature", "pulse", "height"]),
        ("categories", OneHotEncoder(handle_unknown="ignore", sparse_output=False), ["clinic"]),
    ],
    verbose_feature_names_out=False,
).set_output(transform="pandas")
model = make_pipeline(prepare, tr.FisherLDA()).fit(X, y)
print(f"accuracy: {model.score(X_test, y_test):.2f}")

# %%
# **What sets a class apart** is a column's correlation with being in that class. Do not put the
# class's score from ``decision_function`` in its place. From three classes on, that score also
# follows whatever separates the other classes, and here it would credit drug A with the pulse.
#
# **What the model needs** is how much worse it predicts held-out rows once a column is shuffled.
# Columns that repeat each other share this credit, so each of them may look minor.

columns = prepare.transform(X)
correlations = pd.get_dummies(y).apply(columns.corrwith)
shuffled = permutation_importance(model, X_test, y_test, scoring="neg_log_loss", random_state=0)
needed = pd.Series(shuffled.importances_mean, X.columns)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
correlations.plot.barh(ax=left, width=0.8, title="What sets each class apart")
needed.plot.barh(ax=right, color="grey", title="What the model needs")
left.set_xlabel("correlation with being in the class")
right.set_xlabel("rise in log loss when the column is shuffled")
for ax in (left, right):
    ax.axvline(0, color="black", linewidth=0.8)
    ax.invert_yaxis()
plt.show()

# %%
# The marker sets drug A apart, and the pulse and the northern clinic drug B. Each class is compared
# with all the others, so what one class raises looks low in the rest. The temperature sets no class
# apart, yet the model needs it, to correct the marker.
