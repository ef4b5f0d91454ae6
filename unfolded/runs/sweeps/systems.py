"""Tells the systems of a sweep apart as its results do: by sizes, channel and file contents."""

from collections.abc import Mapping
from pathlib import Path

from unfolded.evaluation.conditions import channel_text
from unfolded.link.files.channels import FileChannels
from unfolded.link.simulation import Link
from unfolded.runs.evaluation_plan import EvaluationPlan


def alike(plans: Mapping[str, EvaluationPlan]) -> list[list[str]]:
    """The names of systems that are really one, such as those on two copies of a channel file."""
    groups: dict[tuple[str, int, str], list[str]] = {}
    for name, plan in plans.items():
        conditions = plan.bench.title, plan.bench.layers, plan.inputs["channel"]
        groups.setdefault(conditions, []).append(name)
    return [names for names in groups.values() if len(names) > 1]


def channel_texts(links: Mapping[str, Link]) -> dict[str, str]:
    """Each system's `channel_text`. Different files of one name get their folders before it."""
    texts = {name: channel_text(link) for name, link in links.items()}
    files: dict[str, dict[str, tuple[Path, str]]] = {}
    for name, link in links.items():
        if isinstance(channel := link.channel, FileChannels) and channel.file.paths:
            place = channel.file.paths[0].absolute().parent, channel.survey.sha256
            files.setdefault(channel.describe()["path"], {})[name] = place
    for places in files.values():
        if len({digest for _, digest in places.values()}) > 1:
            ends = _distinct_ends({folder for folder, _ in places.values()})
            for name, (folder, _) in places.items():
                texts[name] = texts[name].replace("file ", f"file {ends[folder]}/", 1)
    return texts


def _distinct_ends(folders: set[Path]) -> dict[Path, str]:
    """As few of their last parts as tell the folders apart."""
    count = 1
    while len({folder.parts[-count:] for folder in folders}) < len(folders):
        count += 1
    return {folder: Path(*folder.parts[-count:]).as_posix() for folder in folders}
