"""scikit-learn's linear discriminant analysis, through the smaller Gram matrix."""
