"""unfolded-export"""

from omegaconf import DictConfig

from unfolded.cli.launch import launch
from unfolded.cli.settings import selection
from unfolded.errors import UnfoldedError
from unfolded.export import collect, export, quantize
from unfolded.tables import shipped


def run(config: DictConfig) -> None:
    output = config.output
    wanted = {name: value for name, value in selection(config).items() if value is not None}
    held = collect(config.table) if config.table else shipped()
    tables = [t for t in held if all(getattr(t, name) == v for name, v in wanted.items())]
    if not tables:
        listed = "; ".join(f"{table.system} with {table.layers} layers" for table in held)
        raise UnfoldedError(f"No table has those sizes. Choose from: {listed}.")
    if config.bits is not None:
        tables = [quantize(table, config.bits) for table in tables]
    export(tables, output, config.format, config.overwrite)
    print(f"Wrote {len(tables)} table{'s' * (len(tables) > 1)} to {output}")


def main() -> None:
    launch("export", run)
