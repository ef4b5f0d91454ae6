"""What `unfolded-export` does."""

from dataclasses import replace
from typing import Any

from unfolded.errors import UnfoldedError, counted
from unfolded.export import SUFFIXES, collect, library, quantize, rendered
from unfolded.export.golden_ps_admm import write_golden
from unfolded.files import user_path, write_all
from unfolded.models import registry
from unfolded.runs import values
from unfolded.runs.config import Config, compose
from unfolded.runs.models import build_model
from unfolded.system import System
from unfolded.tables import by_snr
from unfolded.tables.shipped import pretrained, shipped
from unfolded.tables.table import KEYS, SIZES, Table, listed

USUAL_LAYERS = 10


def export_tables(**keys: Any) -> None:
    config = compose("export", keys)
    _refuse_unused(config)
    output = user_path(str(config["output"]))
    overwrite = values.flag("overwrite", config["overwrite"])
    config["model"] = config["model"] and build_model(config["model"]).name
    wanted = {name: config[name] for name in KEYS if config[name] is not None}
    wanted |= {
        n: values.whole(n, wanted[n]) for n in ("antennas", "users", "layers") if n in wanted
    }
    wanted |= {"qam": values.order(wanted["qam"])} if "qam" in wanted else {}
    is_golden = config["golden"] is not None
    tables = _tables(config["table"], wanted, serving=is_golden)
    if not values.flag("by_snr", config["by_snr"]):
        tables = _without_by_snr(tables)
    if config["bits"] is not None:
        tables = [quantize(table, values.whole("bits", config["bits"])) for table in tables]
    if is_golden:
        write = _write_golden if tables[0].version == 1 else registry.load("golden vectors")
        write(tables, wanted, config, overwrite)
        return
    sources = {}
    if values.flag("library", config["library"]):
        if (config["format"] or SUFFIXES.get(output.suffix.lower())) != "c":
            raise UnfoldedError("library=true goes with a C header. Name the output table.h.")
        sources = library.files_beside(output, overwrite)
    write_all({output: rendered(tables, output, config["format"], overwrite), **sources})
    print(f"Wrote {counted(len(tables), 'table')} to {output}")
    if sources:
        print(f"Wrote the C library to {output.parent / library.FOLDER}")


def _without_by_snr(tables: list[Table]) -> list[Table]:
    if not any(by_snr.SECTION in table.extra for table in tables):
        raise UnfoldedError("No table here has factors by SNR. Leave by_snr=false out.")
    return [
        replace(table, extra={name: x for name, x in table.extra.items() if name != by_snr.SECTION})
        for table in tables
    ]


def _refuse_unused(config: Config) -> None:
    """Some keys are for golden vectors alone, and others for anything else."""
    defaults, is_golden = compose("export", {}), config["golden"] is not None
    for key in ("format", "library") if is_golden else ("word_length", "snr_db", "seed"):
        if config[key] != defaults[key]:
            raise UnfoldedError(
                f"{key} has no effect {'with' if is_golden else 'without'} golden. Leave it out, "
                f"or {'export the table on its own' if is_golden else 'pass golden=100'}."
            )


def _write_golden(
    tables: list[Table], wanted: dict[str, Any], config: Config, overwrite: bool
) -> None:
    """For PS-ADMM. The adaptive model has a function with the same arguments."""
    if len(tables) > 1:
        raise UnfoldedError(
            "Golden vectors need one table. Pick it by antennas, users, qam and layers from: "
            f"{listed(tables)}."
        )
    system = System(*(wanted.get(name, getattr(tables[0], name)) for name in SIZES))
    vectors, bits, seed = (values.whole(n, config[n]) for n in ("golden", "word_length", "seed"))
    folder, snr_db = user_path(str(config["output"])), values.number("snr_db", config["snr_db"])
    write_golden(tables[0], system, folder, vectors, bits, seed, snr_db, overwrite)
    print(f"Wrote the golden vectors of the table for {tables[0].purpose} to {folder}")


def _tables(source: Any, wanted: dict[str, Any], serving: bool) -> list[Table]:
    """Those that fit. With `serving`, PS-ADMM's for the next higher number of users fit too."""
    model = wanted.get("model", "ps_admm")
    if source is None and model != "ps_admm" and {"antennas", "users"} <= wanted.keys():
        return [pretrained(**{key: value for key, value in wanted.items() if key != "name"})]
    if source is None:
        found = list(shipped(model))
    else:
        found = collect([str(path) for path in values.as_list(source)], **wanted)
    if source is None and "layers" not in wanted:  # So that name=general is one table.
        found = [table for table in found if table.layers >= USUAL_LAYERS]
    if not found:
        raise UnfoldedError(f"No table ships for model={model}. Give yours as table=.")
    if serving and "users" in wanted:
        others = [t for t in found if t.version == 1 and t.fits(**wanted | {"users": None})]
        enough = [table.users for table in others if table.users >= wanted["users"]]
        wanted = wanted | {"users": min(enough, default=wanted["users"])}
    if not (tables := [table for table in found if table.fits(**wanted)]):
        raise UnfoldedError(f"No table has those sizes. Choose from: {listed(found)}.")
    return tables
