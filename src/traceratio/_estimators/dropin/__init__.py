"""`LinearDiscriminantAnalysis`, which computes scikit-learn's model with our kernels."""
