"""The MkDocs hook that makes the README the site's home page."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files


def on_files(files: Files, config: Any) -> Files:
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    content = readme.replace("](docs/", "](").replace("tutorial.ipynb)", "tutorial.md)")
    files.append(File.generated(config, "index.md", content=content))
    return files
