"""Holds an evaluation's channels against those that a table's training has used."""

from collections.abc import Iterator, Sequence
from typing import Any

from unfolded.errors import warn
from unfolded.link.models import ChannelModel, Rayleigh
from unfolded.link.simulation import Link
from unfolded.runs.trained_channel import lone_task

OTHER_FILES = "channel files whose contents differ from these"


def match_training(link: Link, trainings: Sequence[dict[str, Any]]) -> None:
    """Keep to the split that tables were trained with, and warn of another kind of channel."""
    records = [r for training in trainings for r in reversed(list(_channel_records(training)))]
    link.channel.prepare_evaluation(records)
    warnings = []
    for training in trainings:
        task = lone_task(training)
        if difference := _difference(link.channel, task.get("channel")):
            advice = (
                "To evaluate it on the channel of its training, pass channel=trained and no other "
                "key of the channel."
            )
            if difference == OTHER_FILES:
                advice = "While the files of its training are unchanged, channel=trained uses them."
            warnings.append(f"the table was trained on {difference}. {advice}")
        elif task.get("impairments") and not link.impairments:
            warnings.append(
                "the table was trained with impairments, and is evaluated without. To evaluate it "
                "with them, pass channel=trained."
            )
        if isinstance(stop := training.get("stopped"), dict) and stop.get("cause") != "callback":
            warnings.append(f"the table's training stopped early, after {stop.get('steps')} steps.")
    for warning in dict.fromkeys(warnings):
        warn(warning)


def warn_of_shipped_tables(link: Link) -> None:
    if difference := _difference(link.channel, Rayleigh().describe()):
        warn(f"the table was trained on {difference}. Train on this channel to do better.")


def _difference(channel: ChannelModel, trained: dict[str, Any] | None) -> str:
    """What sets the channel of a training apart from this one, if anything does."""
    if trained is None:
        return ""
    current = channel.describe()
    changed = [
        k for k, v in current.items() if k not in channel.incidental_keys and trained.get(k) != v
    ]
    if "kind" in changed:
        return f"{trained.get('kind')} channels, but is evaluated on {channel.kind}"
    if "sha256" in changed:
        return OTHER_FILES
    return ", ".join(f"{key}={trained.get(key)} (now {current[key]})" for key in changed)


def _channel_records(training: Any) -> Iterator[dict[str, Any]]:
    """The channels of a training, and then those of the tables that it started from."""
    while isinstance(training, dict):
        mixture = training.get("mixture")
        for part in mixture if isinstance(mixture, list) else [training]:
            if isinstance(part, dict) and isinstance(part.get("channel"), dict):
                yield part["channel"]
        training = training.get("started_from")
