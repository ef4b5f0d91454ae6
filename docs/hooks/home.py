"""The MkDocs hook that adds the README as the home page, and the package's own to the reference."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]


def on_files(files: Files, config: Any) -> Files:
    for path in (ROOT / "README.md", *ROOT.glob("unfolded/**/README.md")):
        source = path.relative_to(ROOT).as_posix()
        content = _relinked(path.read_text("utf-8"), posixpath.dirname(source))
        files.append(File.generated(config, _in_site(source), content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    return markdown if page.file.generated_by else _relinked(markdown, "docs")


def _relinked(markdown: str, folder: str) -> str:
    """Links are written for the repository. In the site, all pages lie side by side."""

    def link(found: re.Match[str]) -> str:
        return f"]({_in_site(posixpath.normpath(posixpath.join(folder, found[1])))}"

    return re.sub(r"\]\((?!https?:)([\w./-]+\.\w+)(?=[#)])", link, markdown)


def _in_site(source: str) -> str:
    if source.endswith("/README.md"):
        return f"reference-{source.split('/')[-2]}.md"
    return (
        "index.md"
        if source == "README.md"
        else source.removeprefix("docs/").replace(".ipynb", ".md")
    )
