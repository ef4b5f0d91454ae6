"""Holds an evaluation's channels against those that a table's training has used."""

from collections.abc import Iterator, Sequence
from typing import Any

from unfolded.errors import warn
from unfolded.link.models import ChannelModel


def match_training(channel: ChannelModel, trainings: Sequence[dict[str, Any]]) -> None:
    """Keep to the split that tables were trained with, and warn of another kind of channel."""
    records = [record for own in trainings for record in reversed(list(_channel_records(own)))]
    channel.prepare_evaluation(records)
    for training in trainings:
        _warn_of_difference(channel, training)
        if isinstance(stop := training.get("stopped"), dict) and stop.get("cause") != "callback":
            warn(f"the table's training stopped early, after {stop.get('steps')} steps.")


def _warn_of_difference(channel: ChannelModel, training: dict[str, Any]) -> None:
    if not isinstance(trained := training.get("channel"), dict):
        return
    current = channel.describe()
    changed = [
        k for k, v in current.items() if k not in channel.incidental_keys and trained.get(k) != v
    ]
    if "kind" in changed:
        difference = f"{trained.get('kind')} channels, but is evaluated on {channel.kind}"
    elif "sha256" in changed:
        difference = "channel files whose contents differ from these"
    else:
        difference = ", ".join(f"{key}={trained.get(key)} (now {current[key]})" for key in changed)
    if changed:
        advice = "Train on this channel to do better."
        if changed == ["sha256"]:
            advice = "If the kind of channel differs too, train on this kind to do better."
        warn(f"the table was trained on {difference}. {advice}")


def _channel_records(training: Any) -> Iterator[dict[str, Any]]:
    """Those of a training, and then those of the tables that it started from."""
    while isinstance(training, dict):
        mixture = training.get("mixture")
        for part in mixture if isinstance(mixture, list) else [training]:
            if isinstance(part, dict) and isinstance(part.get("channel"), dict):
                yield part["channel"]
        training = training.get("started_from")
