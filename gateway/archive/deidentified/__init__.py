"""A de-identified view of any other archive. Nothing above it sees an identified byte."""
