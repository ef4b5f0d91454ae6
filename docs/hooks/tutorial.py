"""The MkDocs hook that runs the tutorial notebook, and makes a page of it and its output."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient


def on_files(files: Files, config: Any) -> Files:
    notebook = nbformat.read(Path(__file__).parents[1] / "tutorial.ipynb", as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    parts = [part for cell in notebook.cells for part in _markdown(cell)]
    parts.insert(1, "[Download the notebook](tutorial.ipynb) to run it yourself.")
    files.append(File.generated(config, "tutorial.md", content="\n\n".join(parts)))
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
