"""Only other compiled modules call these functions."""
