"""The one scanner of a formula's text, and how a column's name is written in a formula."""

import ast
import re

# Any character outside ASCII may be part of a name, as in NO3_µM or temp_°C.
_WORD = r"(?:[\w.]|[^\x00-\x7f\s])+"
_BACKTICKED = r"`(?:[^`]|``)*`"
# A quote that follows a letter or a digit, as in 5'end, opens no text.
_TEXT = r"""(?<!\w)(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
_TOKEN = re.compile(rf"{_TEXT}|{_BACKTICKED}|%in%|{_WORD}(?:\s+(?=[(\[]))?|\s+|.")


def tokens(text: str) -> list[str]:
    """Its names, numbers, quoted texts, spaces and single signs, which join to give it again."""
    return _TOKEN.findall(text)


def pieces(text: str, open_groups: bool = False) -> list[str]:
    """The tokens, with each call and each pair of brackets as one.

    With `open_groups`, parentheses that only group terms are left as tokens.
    """
    found: list[str] = []
    unclosed: list[str] = []
    for token in tokens(text):
        before = found[-1].rstrip() if found and not unclosed else ""
        is_call = token in ("(", "[") and re.fullmatch(_WORD, before)
        if unclosed or is_call:
            found[-1] += token
        else:
            found.append(token)
        if token in ("(", "[", "{") and (unclosed or is_call or token == "{" or not open_groups):
            unclosed.append(token)
        elif token in (")", "]", "}") and unclosed:
            unclosed.pop()
    if unclosed:
        raise ValueError(f"The {unclosed[0]!r} is never closed.")
    return found


def split_at(sign: str, text: str) -> list[str]:
    """The text between these signs, where they stand outside brackets, quotes and backticks."""
    try:
        found = pieces(text)
    except ValueError:  # a term's name has its columns bare, and they need not close their brackets
        found = tokens(text)
    parts = [""]
    for piece in found:
        if piece == sign:
            parts.append("")
        else:
            parts[-1] += piece
    return parts


def factors_of(term: str) -> frozenset[str]:
    """The parts of an interaction's name."""
    return frozenset(split_at(":", term))


def python_tree(source: str) -> ast.expr:
    """The parsed expression, with each name as it was written, in backticks or not.

    Python sees a stand-in for each name, as a column may be called `yield` or `Soil.N`.
    """
    python = ""
    names: dict[str, str] = {}
    for token in tokens(source):
        word = token.strip()
        if is_name(word) and not re.match(r"\.?[0-9]|(True|False|None)$", word):
            names[stand_in := f"_{len(names)}"] = word
            python += f" {stand_in} "
        else:
            python += "**" if token == "^" else token
    tree = ast.parse(f"({python})", mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names[node.id]
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = names[node.arg]
    return tree


def is_name(token: str) -> bool:
    return re.fullmatch(f"{_BACKTICKED}|{_WORD}", token) is not None


def quoted(name: str) -> str:
    return name if name.isidentifier() else backticked(name)


def backticked(name: str) -> str:
    return f"`{name.replace('`', '``')}`"


def unquoted(word: str) -> str:
    return word[1:-1].replace("``", "`") if word.startswith("`") else word
