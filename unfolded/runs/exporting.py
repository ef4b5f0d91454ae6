"""What `unfolded-export` does."""

from typing import Any

from unfolded.errors import UnfoldedError, counted
from unfolded.export import SUFFIXES, collect, library, quantize, rendered
from unfolded.files import user_path, write_all
from unfolded.models import registry
from unfolded.runs import values
from unfolded.runs.config import Config, compose
from unfolded.runs.models import build_model
from unfolded.tables.shipped import pretrained, shipped
from unfolded.tables.table import KEYS, Table, listed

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
    tables = _tables(config["table"], wanted)
    if config["bits"] is not None:
        tables = [quantize(table, values.whole("bits", config["bits"])) for table in tables]
    if config["golden"] is not None:
        registry.load("golden vectors")(tables, wanted, config, overwrite)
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


def _refuse_unused(config: Config) -> None:
    """Some keys are for golden vectors alone, and others for anything else."""
    defaults, is_golden = compose("export", {}), config["golden"] is not None
    for key in ("format", "library") if is_golden else ("word_length", "snr_db", "seed"):
        if config[key] != defaults[key]:
            raise UnfoldedError(
                f"{key} has no effect {'with' if is_golden else 'without'} golden. Leave it out, "
                f"or {'export the table on its own' if is_golden else 'pass golden=100'}."
            )


def _tables(source: Any, wanted: dict[str, Any]) -> list[Table]:
    model = wanted.get("model", "ps_admm")
    if source is None and model != "ps_admm" and {"antennas", "users"} <= wanted.keys():
        return [pretrained(**{key: value for key, value in wanted.items() if key != "name"})]
    found = list(shipped(model)) if source is None else collect(str(source), **wanted)
    if source is None and "layers" not in wanted:  # So that name=general is one table.
        found = [table for table in found if table.layers >= USUAL_LAYERS]
    if not found:
        raise UnfoldedError(f"No table ships for model={model}. Give yours as table=.")
    if not (tables := [table for table in found if table.fits(**wanted)]):
        raise UnfoldedError(f"No table has those sizes. Choose from: {listed(found)}.")
    return tables
