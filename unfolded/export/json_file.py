"""JSON, the native format."""

import json
from collections.abc import Sequence

from unfolded.tables.formats import LOOKUP_FORMAT
from unfolded.tables.table import Table


def render(tables: Sequence[Table]) -> str:
    documents = [table.to_dict() for table in tables]
    version = max(table.version for table in tables)
    lookup = {"format": LOOKUP_FORMAT, "version": version, "tables": documents}
    return json.dumps(documents[0] if len(documents) == 1 else lookup, indent=1) + "\n"
