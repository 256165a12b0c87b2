"""One pass over an instance, after which any of its values or frames costs one read."""
