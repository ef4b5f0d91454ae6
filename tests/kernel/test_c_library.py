"""The exported C library, built and run as its users would."""

import os
import shutil
import subprocess

import numpy as np
import pytest
import torch
from support import (
    ROOT,
    gaussian,
    hardware_tables,
    needs,
    problem,
    random_guarded,
    random_table,
    with_by_snr,
)

from unfolded import PSADMM, AdaptivePSADMM, Table, pretrained
from unfolded.adaptive.model import Adaptive
from unfolded.export import export
from unfolded.link.channel import Channel, Observation

WARNINGS = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"]
SANITIZERS = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
SOURCES = ROOT / "unfolded/kernel/c"

pytestmark = [needs("gcc"), pytest.mark.xdist_group("c"), pytest.mark.usefixtures("shortcuts")]


def run(*command, **options):
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}  # Leak checks need ptrace.
    done = subprocess.run(command, capture_output=True, text=True, env=environment, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    """Builds a program of tests/c with the table.h of a folder, under the sanitizers."""
    objects = tmp_path_factory.mktemp("objects")
    run("gcc", *WARNINGS, *SANITIZERS, "-c", *SOURCES.glob("*.c"), cwd=objects)

    def build(name, folder, *flags):
        sources = [ROOT / "tests/c" / name, *objects.glob("*.o")]
        flags = *WARNINGS, *SANITIZERS, f"-I{folder}", f"-I{SOURCES}", *flags
        run("gcc", *flags, *sources, "-lm", "-o", folder / "program")
        return folder / "program"

    return build


def assert_prints_the_llrs_of(program, detectors):
    r, h, _ = (a.astype("c8") for a in problem(0, 12, 6, 16, count=1))
    text = " ".join(map(repr, np.hstack([h.ravel(), r.ravel()]).view("f4").tolist()))
    for line, detector in zip(run(program, input=text).splitlines(), detectors, strict=True):
        expected = detector.llr(r.astype("c16"), h, 0.5).ravel()
        np.testing.assert_allclose(np.array(line.split(), float), expected, rtol=5e-3, atol=5e-3)


def test_each_header_compiles_alone():
    flags = [*WARNINGS, "-Wno-unused-function", "-fsyntax-only", "-xc", "-"]
    for header in SOURCES.glob("*.h"):
        run("gcc", *flags, input=f'#include "{header}"\n#include "{header}"\nint nonempty;\n')


def test_one_channel_at_a_time(sanitized, table, tmp_path):
    tables = [random_guarded(0, name="any"), table, random_table(0, 12, 6, 256, shared=True)]
    tables.append(with_by_snr(random_table(0, 12, 6, 64)))
    export(tables, tmp_path / "table.h")
    detectors = [AdaptivePSADMM(tables[0], 4, qam=1024), *map(PSADMM, tables[1:])]
    assert_prints_the_llrs_of(sanitized("library_test.c", tmp_path), detectors)


@pytest.mark.parametrize("name", ["version-2", "release-0.3-guarded"])
def test_a_header_of_an_earlier_release(sanitized, tmp_path, name):
    shutil.copy(ROOT / f"tests/fixtures/{name}.h", tmp_path / "table.h")
    detector = AdaptivePSADMM(Table.load(ROOT / f"tests/fixtures/{name}.json"), 4, qam=1024)
    assert_prints_the_llrs_of(sanitized("library_test.c", tmp_path), [detector])


def test_a_header_of_layout_3(sanitized, tmp_path):
    shutil.copy(ROOT / "tests/fixtures/layout-3.h", tmp_path / "table.h")
    detectors = [AdaptivePSADMM(random_guarded(0), 4, qam=1024), PSADMM(random_table(0, 12, 6, 16))]
    assert_prints_the_llrs_of(sanitized("library_test.c", tmp_path), detectors)


def test_a_header_of_layout_4(sanitized, tmp_path):
    shutil.copy(ROOT / "tests/fixtures/layout-4.h", tmp_path / "table.h")
    detector = PSADMM(Table.load(ROOT / "tests/fixtures/release-0.5-ps-admm.json"))
    assert_prints_the_llrs_of(sanitized("library_test.c", tmp_path), [detector])


def test_batches_misuse_and_the_inputs_of_the_bit_true_model(sanitized, tmp_path):
    export(table := pretrained(6, 3, model="adaptive"), tmp_path / "table.h")
    printed = np.loadtxt(run(sanitized("batch_test.c", tmp_path)).splitlines())
    h, r = (np.ascontiguousarray(x).view(complex) for x in (printed[:, :36], printed[:, 36:48]))
    seen = Observation.of(
        Channel(torch.tensor(h).view(-1, 6, 3)), torch.tensor(r)[:, None], torch.tensor(0.75)
    )
    expected = 4 * Adaptive().bit_true(table, 16, 12).soft(seen).flatten(1).numpy()
    assert (abs(printed[:, 48:] - expected) <= 1).mean() > 0.97
    assert len(np.unique(expected)) > 30


@pytest.mark.parametrize(
    ("users", "channels", "vectors"),
    [(5, 19, 1), (5, 8, 6), (5, 2, 26), (9, 1, 5)],
    ids=["tridiagonal", "inverses", "one channel in all lanes", "users in the lanes"],
)
def test_ps_admm_takes_unit_energy_a_covariance_and_streams(
    sanitized, tmp_path, users, channels, vectors
):
    export(tables := hardware_tables(users=users + 1), tmp_path / "table.h")
    rng = np.random.default_rng(0)
    h, jammer = gaussian(rng, channels, 12, users), 3 * gaussian(rng, channels, 12, 1)
    jammer[0] = 0
    covariance = 0.3 * np.eye(12) + jammer @ jammer.conj().mT
    x = problem(0, 12, users, 16, count=channels * vectors)[2].reshape(channels, vectors, users)
    root = np.linalg.cholesky(covariance)
    r = h @ x.mT / np.sqrt(10) + root @ gaussian(rng, channels, 12, vectors)
    numbers = np.hstack([h.ravel(), r.ravel(), covariance.ravel()]).view(float).tolist()
    program = sanitized("ps_admm_test.c", tmp_path, f"-DUSERS={users}")
    printed = run(program, str(channels), str(vectors), input=" ".join(map(repr, numbers)))

    n0 = 1 / (abs(root.diagonal(0, 1, 2)) ** -2).mean(1)  # It matters only without `normalize`.
    whitened = [np.linalg.solve(root, a) * np.sqrt(n0)[:, None, None] for a in (r, h)]
    by_table = np.loadtxt(printed.splitlines()).reshape(len(tables), 3, -1)
    for forms, table in zip(by_table, tables, strict=True):
        detector = PSADMM(table, unit_energy=True)
        exact, exact_llrs = detector(*whitened, n0), detector.llr(*whitened, n0)
        for row in forms:
            estimates, llrs, codes = np.split(row, [2 * x.size, 6 * x.size])
            np.testing.assert_allclose(estimates.view(complex), exact.mT.ravel(), atol=1e-3)
            llrs = llrs.reshape(*x.shape, 4)
            np.testing.assert_allclose(llrs, exact_llrs.swapaxes(1, 2), 5e-3, 5e-3)
            scaled = (-4 * llrs).clip(-127, 127).transpose(2, 0, 1, 3)
            scaled[0] = 0  # The first user has no stream.
            assert abs(codes - scaled.ravel()).max() < 0.501


@pytest.mark.parametrize("layers", [0, 10])
def test_priors_with_paths_make_no_denormals(sanitized, tmp_path, layers):
    export(pretrained(8, 6, layers=layers, model="adaptive"), tmp_path / "table.h")
    assert run(sanitized("denormal_test.c", tmp_path)) == ""


def test_fast_math_is_refused():
    build = ["gcc", "-ffast-math", "-fsyntax-only", SOURCES / "portable.c"]
    done = subprocess.run(build, capture_output=True, text=True)
    assert done.returncode != 0
    assert "-fno-fast-math" in done.stderr


@needs("cmake")
@pytest.mark.parametrize("machine", ["this", "aarch64"])
def test_the_example_builds_with_cmake_and_makes_no_errors(cli, machine):
    options, emulator, flags = ["-DCMAKE_BUILD_TYPE=None"], [], " ".join(WARNINGS)
    if machine == "aarch64":
        if not (shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64")):
            pytest.skip("aarch64-linux-gnu-gcc and qemu-user are not installed")
        options += ["-DCMAKE_SYSTEM_NAME=Linux", "-DCMAKE_C_COMPILER=aarch64-linux-gnu-gcc"]
        options, emulator = [*options, "-DCMAKE_EXE_LINKER_FLAGS=-static"], ["qemu-aarch64"]
        flags += " -Og"
    cli("export", "model=adaptive", "name=general", "output=c/table.h", "library=true")
    run("cmake", "-S", "c/unfolded", "-B", "build", f"-DCMAKE_C_FLAGS={flags}", *options)
    run("cmake", "--build", "build", "--parallel", "2")
    assert "status 0, 0 errors in 9600 bits" in run(*emulator, "build/unfolded_example")


@needs("cmake")
def test_a_build_of_ps_admm_alone_selects_from_a_bank_and_refuses_the_other_model(cli):
    export([pretrained(128, 32), pretrained(128, 16), random_guarded(0)], "bank.json")
    cli("export", "table=bank.json", "output=c/bank.h", "library=true")
    configure = ["cmake", "-S", "c/unfolded", "-B", "build", "-DCMAKE_BUILD_TYPE=None"]
    configure += [f"-DCMAKE_C_FLAGS={' '.join(WARNINGS)}", "-DUNFOLDED_INSTRUCTION_SETS=portable"]
    typo = subprocess.run([*configure, "-DUNFOLDED_MODELS=psadmm"], capture_output=True, text=True)
    assert typo.returncode and "ps_admm" in typo.stderr
    run(*configure, "-DUNFOLDED_MODELS=ps_admm")
    run("cmake", "--build", "build")
    printed = run("build/unfolded_example", "128", "7", "16", "10")
    assert "for 16 users serves 7" in printed and "portable: status 0, 0 errors" in printed
    other = subprocess.run(["build/unfolded_example", "8", "4", "16", "4"], capture_output=True)
    assert b"status 1" in other.stdout
