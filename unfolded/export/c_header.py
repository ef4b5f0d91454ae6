"""A self-contained C99 header."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import astuple, fields
from typing import Any

import numpy as np

from unfolded.export.common import caption, key, points_by_snr
from unfolded.link.qam import QAM
from unfolded.models import registry
from unfolded.models.ps_admm import demapper
from unfolded.system import QAM_ORDERS
from unfolded.tables import by_snr, fixed_point
from unfolded.tables.penalties import SHARES_INVERSE, Readout
from unfolded.tables.table import Table

TEMPLATE = """\
/* Learned tables, written by unfolded-export. */
#ifndef UNFOLDED_TABLES_H
#define UNFOLDED_TABLES_H

#define UNFOLDED_FORMAT_VERSION {version}
#define UNFOLDED_TABLE_COUNT {count}
#define UNFOLDED_HAS_SELECT 1

/* Fixed-point form: value = 2^(offset + scale * code). */
typedef struct {{
    double offset, scale;
    const unsigned long *codes;
}} unfolded_codes;

/* Entry i of layer k + 1 is values[k * width + i]. A number for the whole table has no layers. */
typedef struct {{
    const char *name;
    int layers, width;
    const double *values;
    unfolded_codes codes;  /* Null codes, or value = offset + scale * code. */
}} unfolded_parameter;

/* The coefficients of PS-ADMM's soft demapper. */
typedef struct {{
    double {readout};
}} unfolded_readout;

/* PS-ADMM's demapper. With the section by_snr, its points take the place of the first three. */
typedef struct {{
    unfolded_readout noisy, quiet;  /* For low and for high SNRs */
    double quiet_below;  /* The N0 / antennas at which they weigh the same. At 0, `noisy` holds. */
    double check_below;  /* The N0 / antennas below which decisions are checked by their residual */
    int shares_inverse;  /* 1: it takes the last layer's inverse, and rho_scale is not used */
}} unfolded_demapper;

/* A PS-ADMM table at one SNR, which is users * Es / N0 for an H at unit power. */
typedef struct {{
    double {by_snr_factors};
    double {readout};
}} unfolded_snr_point;

typedef struct {{
    int antennas, users, qam, layers;  /* A size of 0 stands for any. */
    int planes;            /* Q, with qam = 4^Q; 5 if the table is for any order */
    int normalize_matrix;  /* 1: first divide H and r by the RMS of H's entries */
    /* These belong to PS-ADMM, and are null for other models. */
    const double *rho;     /* [layers] */
    const double *alpha;   /* [layers * planes]: alpha_q of layer k + 1 is at k * planes + q - 1 */
    const double *gain;    /* likewise: 2^(q-1) / (4^(q-1) * rho - alpha_q) */
    /* Null, or {readout}. */
    const double *readout;
    int bits;              /* The word length of the codes below, or 0 if there are none. */
    unfolded_codes rho_codes;
    unfolded_codes slope_codes;  /* slope = 2^(q-1) * rho * gain */
    const char *model, *name;
    int parameter_count;   /* Of a model other than PS-ADMM. */
    const unfolded_parameter *parameters;
    int kernel_kind;       /* The model's number in unfolded.h, or 0 if that library lacks it. */
    const float *kernel_values;  /* They start with a mark and the version of their layout. */
    int snr_count;         /* The points of the section by_snr, in rising order, or 0 */
    const unfolded_snr_point *by_snr;
    const unfolded_demapper *demapper;  /* Null for other models than PS-ADMM */
}} unfolded_table;

/* Initialises an unfolded_model of unfolded.h from a pointer to a table. */
#define UNFOLDED_MODEL(t, branches) \\
    {{(t)->kernel_kind, (t)->layers, (t)->planes, (t)->normalize_matrix, branches, \\
     (t)->kernel_values, 0, 0}}

{arrays}
static const unfolded_table unfolded_tables[UNFOLDED_TABLE_COUNT] = {{
{entries}
}};

/* The first of the most specific tables for a system and depth, or a null pointer. */
static inline const unfolded_table *unfolded_find(int antennas, int users, int qam, int layers)
{{
    for (int wanted = 3; wanted >= 0; wanted--)
        for (int i = 0; i < UNFOLDED_TABLE_COUNT; i++) {{
            const unfolded_table *t = &unfolded_tables[i];
            int equal = (t->antennas == antennas) + (t->users == users) + (t->qam == qam);
            int open = !t->antennas + !t->users + !t->qam;
            if (t->layers == layers && equal == wanted && equal + open == 3) return t;
        }}
    return 0;
}}

/* The table with the fewest users that is not below `users`, or else one for any number of users,
 * or a null pointer. The other sizes are matched as in unfolded_find. */
static inline const unfolded_table *unfolded_select(int antennas, int users, int qam, int layers)
{{
    int fewest = 0;
    for (int i = 0; i < UNFOLDED_TABLE_COUNT; i++) {{
        const unfolded_table *t = &unfolded_tables[i];
        int fits = (!t->antennas || t->antennas == antennas) && (!t->qam || t->qam == qam);
        if (fits && t->layers == layers && t->users >= users && (!fewest || t->users < fewest))
            fewest = t->users;
    }}
    return users < 1 ? 0 : unfolded_find(antennas, fewest ? fewest : users, qam, layers);
}}

#endif
"""


def render(tables: Sequence[Table]) -> str:
    arrays, entries = zip(*map(_table, tables), strict=True)
    return TEMPLATE.format(
        version=max(table.version for table in tables),
        count=len(tables),
        readout=", ".join(field.name for field in fields(Readout)),
        by_snr_factors=", ".join(by_snr.COLUMNS[:3]),
        arrays="\n".join(arrays),
        entries="\n".join(entries),
    )


class _Arrays:
    """The definitions of one table's arrays."""

    def __init__(self, table: Table) -> None:
        self.prefix = f"unfolded_{key(table)}_"
        # Without *, /, \ and ?, no text can end the comment, splice a line or form a trigraph.
        self.lines = [f"/* {re.sub(r'[^A-Za-z0-9 .,:=+()-]', '_', caption(table))} */"]

    def define(self, name: str, values: Any, kind: str = "double") -> str:
        """Add an array of numbers, or of initialisers in text, and return its symbol."""
        items = ", ".join(map(str, np.ravel(values).tolist()))
        body = textwrap.fill(items, 100, initial_indent="    ", subsequent_indent="    ")
        self.lines.append(f"static const {kind} {self.prefix}{name}[] = {{\n{body}\n}};")
        return self.prefix + name

    def codes(self, name: str, part: dict[str, Any] | None) -> str:
        if part is None:
            return "{0, 0, 0}"
        codes = self.define(f"{name}_codes", np.array(part["codes"], np.int64), "unsigned long")
        return f"{{{float(part['offset'])!r}, {float(part['scale'])!r}, {codes}}}"


def _table(table: Table) -> tuple[str, str]:
    """A table's array definitions, and its entry in `unfolded_tables`."""
    arrays, section = _Arrays(table), fixed_point.codes(table) or {}
    qam = QAM(table.qam or QAM_ORDERS[-1])
    sizes = (table.antennas, table.users, table.qam, table.layers, qam.planes)
    members = [", ".join(str(size or 0) for size in (*sizes, int(table.normalize == "matrix")))]
    if table.version == 1:
        members += [
            arrays.define("rho", table.rho),
            arrays.define("alpha", table.alpha),
            arrays.define("gain", 2.0 ** np.arange(qam.planes) / (table.bound - table.alpha)),
            arrays.define("readout", np.array(astuple(table.readout), float))
            if table.readout
            else "0",
        ]
    else:
        members.append("0, 0, 0, 0")
    members.append(str(int(section.get("bits", 0))))
    members += [arrays.codes(name, section.get(f"log2_{name}")) for name in ("rho", "slope")]
    members.append(f'"{table.model}", "{table.name or ""}"')
    members.append("0, 0" if table.version == 1 else _parameters(table, arrays, section))
    members += [_kernel(table, arrays, qam), _points(table, arrays), _demapper(table, arrays)]
    return "\n".join(arrays.lines) + "\n", "    {" + ",\n     ".join(members) + "},"


def _parameters(table: Table, arrays: _Arrays, section: dict[str, Any]) -> str:
    entries = []
    for name, values in table.parameters.items():
        layers, width = (*values.shape, 1)[:2] if values.ndim else (0, 1)
        symbol = arrays.define(f"_{name}", values)  # No parameter's name starts with _.
        codes = arrays.codes(f"__{name}", section.get("parameters", {}).get(name))
        entries.append(f'{{"{name}", {layers}, {width}, {symbol}, {codes}}}')
    return f"{len(entries)}, {arrays.define('parameters', entries, 'unfolded_parameter')}"


def _points(table: Table, arrays: _Arrays) -> str:
    if not (rows := points_by_snr(table)):
        return "0, 0"
    entries = ["{" + ", ".join(map(repr, row)) + "}" for row in rows]
    return f"{len(rows)}, {arrays.define('by_snr', entries, 'unfolded_snr_point')}"


def _demapper(table: Table, arrays: _Arrays) -> str:
    if table.version != 1:
        return "0"
    values = demapper.values_of(table)
    sets = [[values[prefix + name] for name in demapper.NAMES] for prefix in ("", demapper.QUIET)]
    members = ["{" + ", ".join(repr(float(x)) for x in own) + "}" for own in sets]
    members.append(repr(float(values[f"{demapper.QUIET}below"])))
    members.append(repr(demapper.check_below(table) or demapper.USUAL_CHECK_BELOW))
    members.append(str(int(SHARES_INVERSE in values)))
    return arrays.define("demapper", ["{" + ", ".join(members) + "}"], "unfolded_demapper")


def _kernel(table: Table, arrays: _Arrays, qam: QAM) -> str:
    if table.model in registry.MODELS:  # The kernel has no model of a user's.
        model = registry.load(table.model)()
        program = model.program(model.values(table), qam)
        if program and program.values is not None:
            numbers = [f"{value:.8e}f" for value in program.values.tolist()]
            return f"{program.kind}, {arrays.define('kernel_values', numbers, 'float')}"
    return "0, 0"
