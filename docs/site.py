"""MkDocs hooks that add the README, the changelog and the examples to the manual's site."""

import ast
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    pages = {
        "index.md": (ROOT / "README.md").read_text(encoding="utf-8"),
        "changelog.md": (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"),
        "examples.md": "\n".join(
            ["# Examples\n", *map(_example, sorted(ROOT.glob("examples/*.py")))]
        ),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """The page, with its links into the repository turned to the site's own pages."""
    markdown = re.sub(r"\]\((?:\.\./)?examples/(\w+)\.py\)", r"](examples.md#\1)", markdown)
    markdown = re.sub(r"\[([^\]]+)\]\(\.\./mdtorch/[\w/]+\.py\)", r"\1", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?CHANGELOG\.md", "](changelog.md", markdown)
    return markdown.replace("](docs/", "](")


def _example(script):
    """A section with the script's first sentence, its figure if it draws one, and its code."""
    code = script.read_text(encoding="utf-8")
    summary = ast.get_docstring(ast.parse(code)).splitlines()[0]
    image = f"images/examples/{script.stem}.png"
    figure = f"![{summary}]({image})" if (ROOT / "docs" / image).exists() else ""
    return f"## {script.stem}\n\n{summary}\n\n{figure}\n\n```python\n{code}```\n"
