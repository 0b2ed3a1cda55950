"""MkDocs hooks: the README is the home page, and files linked from outside docs/ join the site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme))
    outside = set(re.findall(r"\]\((?!docs/|http)([^)#]+)\)", readme))
    for page in files.documentation_pages():
        outside.update(re.findall(r"\]\(\.\./([^)#]+)\)", page.content_string))
    for name in outside:
        files.append(File.generated(config, name, content=(ROOT / name).read_bytes()))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"\]\((docs|\.\.)/", "](", markdown)
