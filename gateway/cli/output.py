"""Text that is safe to print on a terminal."""


def printable(text: str) -> str:
    """Return the text with escapes for line breaks, control codes and bytes that are no text."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
