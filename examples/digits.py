"""Reduce and classify scikit-learn's handwritten digits."""

from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import traceratio as tr

X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
for model in (tr.FisherLDA(), tr.TraceRatioLDA()):
    model.fit(X, y)
    print(f"{model}: {X.shape[1]} features to {len(model.components_)}")
    print(f"accuracy {model.score(X_test, y_test):.3f} at shrinkage {model.shrinkage_:.3g}")
    print(model.result_, end="\n\n")
