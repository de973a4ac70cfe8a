"""The two consoles. Users' text is never read as markup, and never reaches the terminal as control codes."""

from rich.console import Console

out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)


def plain(text: str) -> str:
    """The text with every character that isn't printable written as its escape."""
    return "".join(c if c.isprintable() or c == "\xa0" else c.encode("unicode_escape").decode() for c in text)


def say(text: str, *, console: Console = out, style: str | None = None) -> None:
    """Print one message unwrapped, so that its paths and commands can be copied."""
    console.print(plain(text), style=style, soft_wrap=True)
