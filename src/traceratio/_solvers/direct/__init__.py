"""Methods that factorise whole matrices."""
