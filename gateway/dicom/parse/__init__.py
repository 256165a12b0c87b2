"""The scanner, which turns the bytes of a data set into events, and what feeds it."""
