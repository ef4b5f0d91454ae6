"""A self-contained C99 header."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import astuple, fields

import numpy as np

from unfolded import fixed_point
from unfolded.export.common import caption, key
from unfolded.reading import VERSION
from unfolded.table import Readout, Table

TEMPLATE = """\
/* PS-ADMM penalties, written by unfolded-export. */
#ifndef UNFOLDED_TABLES_H
#define UNFOLDED_TABLES_H

#define UNFOLDED_FORMAT_VERSION {version}
#define UNFOLDED_TABLE_COUNT {count}

/* Fixed-point form: value = 2^(offset + scale * code). */
typedef struct {{
    double offset, scale;
    const unsigned long *codes;
}} unfolded_codes;

typedef struct {{
    int antennas, users, qam, layers;
    int planes;            /* Q, with qam = 4^Q */
    int normalize_matrix;  /* 1: first divide H and r by the RMS of H's entries */
    const double *rho;     /* [layers] */
    const double *alpha;   /* [layers * planes]: alpha_q of layer k + 1 is at k * planes + q - 1 */
    const double *gain;    /* likewise: 2^(q-1) / (4^(q-1) * rho - alpha_q) */
    /* Null, or {readout}. */
    const double *readout;
    int bits;              /* The word length of the codes below, or 0 if there are none. */
    unfolded_codes rho_codes;
    unfolded_codes slope_codes;  /* slope = 2^(q-1) * rho * gain */
}} unfolded_table;

{arrays}
static const unfolded_table unfolded_tables[UNFOLDED_TABLE_COUNT] = {{
{entries}
}};

/* The table for a system and depth, or a null pointer. */
static inline const unfolded_table *unfolded_find(int antennas, int users, int qam, int layers)
{{
    for (int i = 0; i < UNFOLDED_TABLE_COUNT; i++) {{
        const unfolded_table *t = &unfolded_tables[i];
        if (t->antennas == antennas && t->users == users && t->qam == qam && t->layers == layers)
            return t;
    }}
    return 0;
}}

#endif
"""


def render(tables: Sequence[Table]) -> str:
    arrays, entries = zip(*map(_table, tables), strict=True)
    return TEMPLATE.format(
        version=VERSION,
        count=len(tables),
        readout=", ".join(field.name for field in fields(Readout)),
        arrays="\n".join(arrays),
        entries="\n".join(entries),
    )


def _table(table: Table) -> tuple[str, str]:
    """A table's array definitions, and its entry in `unfolded_tables`."""
    # Without *, /, \ and ?, no text can end the comment, splice a line or form a trigraph.
    definitions = [f"/* {re.sub(r'[^A-Za-z0-9 .,:=+()-]', '_', caption(table))} */"]

    def define(name: str, values: np.ndarray, kind: str = "double") -> str:
        symbol = f"unfolded_{key(table)}_{name}"
        numbers = ", ".join(map(repr, values.ravel().tolist()))
        body = textwrap.fill(numbers, 100, initial_indent="    ", subsequent_indent="    ")
        definitions.append(f"static const {kind} {symbol}[] = {{\n{body}\n}};")
        return symbol

    planes = table.system.planes
    sizes = (*astuple(table.system), table.layers, planes, int(table.normalize == "matrix"))
    members = [
        ", ".join(map(str, sizes)),
        define("rho", table.rho),
        define("alpha", table.alpha),
        define("gain", 2.0 ** np.arange(planes) / (table.bound - table.alpha)),
        define("readout", np.array(astuple(table.readout), float)) if table.readout else "0",
    ]
    if section := fixed_point.codes(table):
        members.append(str(int(section["bits"])))
        for name in ("rho", "slope"):
            part = section[f"log2_{name}"]
            codes = define(f"{name}_codes", np.array(part["codes"], np.int64), "unsigned long")
            members.append(f"{{{float(part['offset'])!r}, {float(part['scale'])!r}, {codes}}}")
    else:
        members.append("0, {0, 0, 0}, {0, 0, 0}")
    return "\n".join(definitions) + "\n", "    {" + ",\n     ".join(members) + "},"
