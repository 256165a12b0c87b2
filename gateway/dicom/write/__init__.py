"""Events back to the bytes of a data set."""
