"""
Classify text
=============

Which package of Python's standard library does a docstring come from? As words and pairs of words,
the docstrings have far more columns than rows, and nearly every entry is zero. `FisherLDA` takes
the sparse matrix as it is, and needs no tuning.
"""

import ast
import sysconfig
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.calibration import calibration_curve
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import ConfusionMatrixDisplay
from sklearn.model_selection import train_test_split
from sklearn.svm import LinearSVC

import traceratio as tr

texts, labels = [], []
for package in ["asyncio", "email", "http", "importlib", "logging", "unittest"]:
    for path in sorted(Path(sysconfig.get_path("stdlib"), package).glob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
                texts.append(ast.get_docstring(node))
                labels.append(package)

train, test, y, y_test = train_test_split(texts, np.array(labels), test_size=0.4, random_state=0)
vectorizer = TfidfVectorizer(sublinear_tf=True, ngram_range=(1, 2))
X, X_test = vectorizer.fit_transform(train), vectorizer.transform(test)

model = tr.FisherLDA().fit(X, y)
accuracy = model.score(X_test, y_test)
print(f"{X.shape[0]} documents, {X.shape[1]} columns")
print(f"accuracy: FisherLDA {accuracy:.3f}, ", end="")
print(f"LinearSVC {LinearSVC().fit(X, y).score(X_test, y_test):.3f}")

# %%
# Unlike a support vector machine, it also gives probabilities, which it has calibrated on held-out
# rows. On the right-hand plot's diagonal, a stated probability of 0.8 is right 80% of the time.
# Points below the diagonal show where the model is still too sure.

is_right = model.predict(X_test) == y_test
confidence = model.predict_proba(X_test).max(axis=1)
observed, stated = calibration_curve(is_right, confidence, n_bins=6, strategy="quantile")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
ConfusionMatrixDisplay.from_estimator(
    model, X_test, y_test, ax=left, cmap="Blues", colorbar=False, xticks_rotation=45
)
right.axline((1, 1), slope=1, color="grey", linestyle="--")
right.plot(stated, observed, "o-")
right.set(
    xlabel="probability given to the prediction", ylabel="share of predictions that are right"
)
plt.show()
