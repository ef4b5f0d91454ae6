"""Every number says what it was measured on, and none is stale."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import QUICK_BUDGET, TINY_RUN, gaussian, random_table

import unfolded
from unfolded import UnfoldedError, UnfoldedWarning
from unfolded.evaluation.studies.ber import Ber
from unfolded.link.files.channels import FileChannels
from unfolded.link.models import Kronecker

QUICK = {"detectors": "learned", "snr_db": 12, "budget": {"max_bits": 4e3, "min_channels": 16}}
COMMAND = ["detectors=learned", "snr_db=12", *QUICK_BUDGET]
KRONECKER = {"name": "kronecker", "correlation": 0.7, "estimation_error": 0.01}
TRAINED = {
    "channel": Kronecker(correlation=0.7, estimation_error=0.01).describe(),
    "impairments": {"evm": 0.05},
}
TEXT = "kronecker 0.7, estimation error 0.01, evm=0.05"
pytestmark = pytest.mark.usefixtures("shortcuts")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def trained(path=None, users=4, layers=3, number=0, **training):
    table = replace(random_table(number, 8, users, 16, layers), training=training)
    if path:
        table.save(f"{path}/table.json", overwrite=True)
    return table


def test_channel_trained_is_what_the_table_records():
    trained("t", **TRAINED)
    (named,) = unfolded.evaluate("t", channel=KRONECKER, impairments={"evm": 0.05}, **QUICK)
    assert unfolded.evaluate("t", channel="trained", **QUICK) == [named]
    assert named["channel"] == TEXT
    assert named["user_snr_db"] == pytest.approx(12 - 10 * math.log10(4))
    assert named["ebn0_db"] == pytest.approx(12 - 10 * math.log10(16))
    with pytest.warns(UnfoldedWarning, match="pass channel=trained"):
        assert unfolded.evaluate("t", **QUICK)[0]["channel"] == "rayleigh"
    others = trained(channel={"kind": "rayleigh"})
    for tables, message in ((["t", others], "different"), (trained(), "record"), (None, "give")):
        with pytest.raises(UnfoldedError, match=message):
            unfolded.evaluate(tables, channel="trained", **QUICK)


@pytest.mark.parametrize(
    ("keys", "channel"),
    [
        ([], TEXT),
        (["channel=rayleigh"], "rayleigh"),
        (["impairments.evm=0"], "kronecker 0.7, estimation error 0.01"),
    ],
)
def test_a_sweep_runs_on_the_channel_that_is_given_and_records_it(cli, rows, keys, channel):
    trained("s/0", **TRAINED)
    cli("evaluate", "table=s", *keys, *COMMAND, "output_dir=o")
    assert rows("o/results.csv")[0]["channel"] == rows("o/summary.csv")[0]["channel"] == channel
    assert ("Rayleigh" in Path("o/evaluation.yaml").read_text("utf-8")) == (channel == "rayleigh")


def test_each_table_has_its_own_depth_and_a_label_that_tells_it_apart():
    tables = [trained(layers=3), trained(layers=5, learn=["rho"]), trained(layers=5, share="rho")]
    tables += [trained(seed=0, users=4, layers=2), trained(seed=1, layers=2)]
    rows = unfolded.evaluate(tables, **QUICK | {"detectors": ["learned", "mmse"]})
    assert [row["layers"] for row in rows] == [3, 5, 5, 2, 2, None]
    ends = ["3 layers", "learn=[rho]", "share_rho", "seed=0", "seed=1", "MMSE"]
    assert [row["label"].split(", ")[-1] for row in rows] == ends


def test_a_table_records_its_list_of_users():
    keys = {"users": [2, 4], "snr_db": 12, "preset": TINY_RUN["preset"] | {"epochs": 1}}
    table = unfolded.train(**TINY_RUN | keys)
    assert unfolded.evaluate(table, **QUICK)[0]["label"].endswith("users=[2,4]")


def test_the_tables_of_the_depth_study_are_evaluated_again():
    study = {"name": "depth", "layers": [2, 3]}
    keys = QUICK | {"channel": "kronecker", "output_dir": "o", "overwrite": True}
    first = unfolded.evaluate([trained(layers=2), trained(layers=3)], study=study, **keys)
    for again in ({"study": study}, {}):
        rows = unfolded.evaluate("o/tables", **keys, **again)
        for column in ("detector", "layers", "bit_errors"):
            assert [row[column] for row in rows] == [row[column] for row in first]
    assert len(list(Path("o/tables").iterdir())) == 2


def test_the_depth_study_warns_of_no_shipped_table(monkeypatch, recwarn):
    monkeypatch.setattr("unfolded.runs.evaluation._run", lambda plan: [])
    unfolded.evaluate(study="depth", users=16, channel="kronecker")
    assert not [caught for caught in recwarn if caught.category is UnfoldedWarning]
    with pytest.warns(UnfoldedWarning, match="trained on rayleigh"):
        unfolded.evaluate(users=16, channel="kronecker")


def test_a_sweep_names_its_killed_failed_and_diverged_jobs():
    trained("s/0", stopped={"cause": "diverged", "steps": 4})
    Path("s/1").mkdir()
    Path("s/1/unfinished-config.yaml").touch()
    Path("s/sweep.csv").write_text("job,error\n0,\n2,Training diverged.\n", "utf-8")
    with pytest.warns(UnfoldedWarning) as caught:
        unfolded.evaluate("s", **QUICK)
    said = " ".join(str(warning.message) for warning in caught).replace("\\", "/")
    assert all(words in said for words in ("s/0 diverged", "s/1 has not finished", "s/2 failed"))


@pytest.mark.parametrize("rate", [1, 10])  # The loss ends at 1e8, or as NaN.
def test_a_network_that_diverges_to_guessing_leaves_no_table(rate):
    keys = {"optimizer": {"lr": rate, "warmup_steps": 0}, "snr_db": 15, "seed": 1}
    with pytest.raises(UnfoldedError, match="diverged"):
        unfolded.train(**TINY_RUN, model="detnet", output_dir="o", **keys)
    assert not Path("o/table.json").exists()


def test_a_sweep_joins_no_two_methods_and_no_two_training_channels():
    trained("s/0", users=2, seed=0)
    trained("s/1", users=3, seed=0, learn=["rho"])
    for job, correlation in (("2", 0.2), ("3", 0.7)):
        trained(f"s/{job}", seed=int(job), channel=Kronecker(correlation=correlation).describe())
    names = [row["detector"] for row in unfolded.evaluate("s", channel="rayleigh", **QUICK)]
    assert len(set(names)) == 4


def test_a_sweep_is_not_resumed_on_a_changed_channel_file(monkeypatch):
    rng, run = np.random.default_rng(0), Ber.run
    np.save("h.npy", gaussian(rng, 20, 8, 4))
    for users in (2, 4):
        trained(f"s/{users}", users, channel=FileChannels(path="h.npy").describe())

    def first_only(study, bench):
        if bench.link.system.users == 4:
            raise KeyboardInterrupt
        return run(study, bench)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Ber, "run", first_only)
        unfolded.evaluate("s", output_dir="o", **QUICK)
    with pytest.raises(UnfoldedError, match="has not finished"):
        unfolded.plot("o")
    np.save("h.npy", gaussian(rng, 20, 8, 4))
    with pytest.raises(UnfoldedError, match="differs in the channel files"):
        unfolded.evaluate("s", output_dir="o", **QUICK)


def test_the_results_of_tables_that_have_been_replaced_are_not_drawn_silently():
    trained("s/0")
    for folder in ("s", "o"):
        unfolded.evaluate("s", output_dir=folder, **QUICK)
    assert unfolded.plot("s").lines
    trained("s/0", number=1)
    with pytest.raises(UnfoldedError, match="has changed"):
        unfolded.plot("s")
    with pytest.warns(UnfoldedWarning, match="earlier table"):
        unfolded.plot("o")


@pytest.mark.parametrize("detector", ["mmsee", "learned_7"])
def test_a_refused_sweep_leaves_its_folder_free(detector):
    trained("s/0")
    with pytest.raises(UnfoldedError):
        unfolded.evaluate("s", output_dir="o", **QUICK | {"detectors": detector})
    assert not Path("o").exists()
    with pytest.raises(UnfoldedError, match=r"has qam=4\. Leave those keys out, or train"):
        unfolded.evaluate("s", qam=4, mismatch=True)


@pytest.mark.parametrize(
    ("keys", "channel"),
    [
        (["table=s", "channel.estimation_error=0"], "kronecker 0.7, evm=0.05"),
        (["table=s", "channel.correlation=0.5"], TEXT.replace("0.7", "0.5")),
        (["table=s", "channel=trained"], TEXT),
        (["table=s", "impairments.evm=0"], TEXT.removesuffix(", evm=0.05")),
        (["table=s/0", "channel=trained", "channel.correlation=0.5"], TEXT.replace("0.7", "0.5")),
        (
            ["table=s", "channel=rayleigh", "channel.estimation_error=0.1"],
            "rayleigh, estimation error 0.1",
        ),
    ],
)
def test_a_key_of_the_channel_applies_on_top_of_the_trained_one(cli, rows, keys, channel):
    trained("s/0", **TRAINED)
    cli("evaluate", *keys, *COMMAND, "output_dir=o")
    cli("evaluate", "-cp", Path("o").absolute(), "-cn", "evaluation", "output_dir=again")
    assert rows("o/results.csv")[0]["channel"] == channel
    assert rows("again/results.csv")[0]["channel"] == channel


@pytest.mark.parametrize(
    "keys",
    [["table=s"], ["table=s/0"], ["table=s", "channel=twins"], ["table=s", "channel=trained"]],
)
def test_a_key_that_the_channel_lacks_is_refused_with_the_channel_that_has_it(refusal, keys):
    trained("s/0", **TRAINED)
    message = refusal("evaluate", *keys, "channel.k_factor_db=1", *COMMAND)
    assert message.endswith("channel.k_factor_db. Leave it out, or pass channel=rician.")


def test_files_of_one_name_are_told_apart_by_their_folders_and_copies_share_a_system(capsys):
    for number, (site, seed) in enumerate([("a", 0), ("b", 1), ("copy", 0)]):
        Path(site).mkdir()
        np.save(path := f"{site}/h.npy", gaussian(np.random.default_rng(seed), 20, 8, 4))
        trained(f"s/{site}", number=number, channel=FileChannels(path=path).describe())
        node = f"_target_: {FileChannels.__module__}.FileChannels, path: {path}"
        Path(f"s/{site}/config.yaml").write_text(f"channel: {{{node}}}", "utf-8")
    rows = unfolded.evaluate("s", channel={"normalize": "user"}, **QUICK)
    assert [(row["channel"], row["detector"]) for row in rows] == [
        (
            f"file {shown}/h.npy, key h, normalize user",
            f"learned trained on channel.path={site}/h.npy",
        )
        for shown, site in (("a", "a"), ("a", "copy"), ("b", "b"))
    ]
    assert "channel_digest" not in capsys.readouterr().out


def test_tables_in_a_list_are_numbered_before_the_word_length_and_say_what_they_trained_on():
    tables = [trained(channel=Kronecker(correlation=c).describe()) for c in (0.3, 0.7)]
    rows = unfolded.evaluate(tables, **QUICK | {"detectors": "learned_w14"})
    assert [row["detector"] for row in rows] == ["learned1_w14", "learned2_w14"]
    assert rows[0]["label"].endswith("14-bit, trained on channel.correlation=0.3")


def test_a_sweep_serves_fewer_users_from_its_next_larger_table():
    for users in (2, 4, 6):
        trained(f"s/{users}", users, number=users, **TRAINED)
    (row,) = unfolded.evaluate("s", users=3, **QUICK)
    (alone,) = unfolded.evaluate("s/4", users=3, mismatch=True, channel="trained", **QUICK)
    assert (row["users"], row["channel"], row["detector"]) == (3, TEXT, "learned trained for 8x4")
    assert row["bit_errors"] == alone["bit_errors"]
    with pytest.raises(UnfoldedError, match="pass mismatch=true"):
        unfolded.evaluate("s", users=7, **QUICK)
