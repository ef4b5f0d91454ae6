"""The MkDocs hook that runs each notebook, and makes a page of it and its output."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(Path(__file__).parents[1].glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as folder:
            resources = {"metadata": {"path": folder}}
            NotebookClient(notebook, timeout=600, resources=resources).execute()
        parts = [part for cell in notebook.cells for part in _markdown(cell)]
        parts.insert(1, f"[Download the notebook]({path.name}) to run it yourself.")
        files.append(File.generated(config, f"{path.stem}.md", content="\n\n".join(parts)))
    return files


def _markdown(cell: Any) -> Iterator[str]:
    if cell.cell_type == "markdown":
        yield cell.source
        return
    yield f"```python\n{cell.source}\n```"
    if printed := "".join(out.text for out in cell.outputs if out.get("name") == "stdout"):
        yield f"```text\n{printed.rstrip()}\n```"
    for output in cell.outputs:
        if image := output.get("data", {}).get("image/png"):
            yield f'<img alt="The plot" width="520" src="data:image/png;base64,{image.strip()}">'
