"""MkDocs hooks: the home page, files linked from outside docs/, and the table of read options."""

import re
from dataclasses import fields
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from flair_dask.read_options import ReadOptions

ROOT = Path(__file__).parent.parent
KINDS = {bool: "`True` or `False`", int: "a whole number", float: "a number", str: "text"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme))
    outside = set(re.findall(r"\]\((?!docs/|http)([^)#]+)\)", readme))
    for page in files.documentation_pages():
        outside.update(re.findall(r"\]\(\.\./([^)#]+)\)", page.content_string))
    for name in outside:
        files.append(File.generated(config, name, content=(ROOT / name).read_bytes()))
    return files


def read_options_table() -> str:
    rows = ["| Option | Takes | Default | Meaning |", "|---|---|---|---|"]
    for each in fields(ReadOptions):
        rules = each.metadata
        takes = ", ".join(f'`"{choice}"`' for choice in rules["choices"]) or KINDS[rules["kind"]]
        takes += ", or a list" * rules["many"]
        default = "" if each.default in (None, ()) else f"`{each.default!r}`"
        meaning = re.sub(r"([*|])", r"\\\1", rules["help"])
        rows.append(f"| `{each.name}` | {takes} | {default} | {meaning} |")
    return "\n".join(rows)


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = re.sub(
        "<!-- The table of read options.*-->", lambda _: read_options_table(), markdown
    )
    return re.sub(r"\]\((docs|\.\.)/", "](", markdown)


def on_page_content(html: str, **_: object) -> str:
    """GitHub needs a table's `(1 | site)` to have its bar escaped, and MkDocs shows the escape."""
    return re.sub(r"<code>[^<]*</code>", lambda code: code[0].replace(r"\|", "|"), html)
