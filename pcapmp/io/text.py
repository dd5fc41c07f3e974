"""Text that came from a file name or a capture."""


def printable(text: str) -> str:
    """Return the text as one line with its control characters spelt out, so that no name can steer a terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
