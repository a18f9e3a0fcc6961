"""Methods that need only products with A and B."""
