"""Reduce and classify handwritten digits, beside scikit-learn's discriminant analysis."""

from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import train_test_split

import traceratio as tr

X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
ours, theirs = tr.FisherLDA().fit(X, y), LinearDiscriminantAnalysis().fit(X, y)

print(f"FisherLDA learnt from {len(X)} images of handwritten digits.")
print(f"It reduces the {X.shape[1]} pixels of an image to {ours.transform(X).shape[1]} numbers.")
print(f"On {len(X_test)} new images:")
for name, model in [("FisherLDA", ours), ("scikit-learn's LDA", theirs)]:
    is_right = model.predict(X_test) == y_test
    is_sure = model.predict_proba(X_test).max(axis=1) > 0.99
    print(f"  {name} gets {is_right.mean():.0%} right,", end=" ")
    print(f"and is over 99% sure of {sum(is_sure & ~is_right)} of its mistakes.")
