"""What a command does under a launcher. tests/mpi starts real ranks."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from skda.cli import main

RUN = "patterns t.csv -o out"
LAUNCHERS = [
    "PMI_SIZE=4 PMI_RANK={}",
    "OMPI_COMM_WORLD_SIZE=4 OMPI_COMM_WORLD_RANK={}",
    "MV2_COMM_WORLD_SIZE=4 MV2_COMM_WORLD_RANK={}",
    "SLURM_STEP_NUM_TASKS=4 SLURM_PROCID={}",
    "SLURM_STEP_NUM_TASKS=1 SLURM_PROCID=0 PMI_SIZE=4 PMI_RANK={}",
]


@pytest.fixture
def launched(skda, courses, monkeypatch):
    """Run a command line as the process's own, with these variables set."""
    monkeypatch.setattr("skda.cli._launcher._TIME_TO_SPEAK", 0)
    monkeypatch.setattr("gc.freeze", lambda: None)
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "1")

    def run(variables, line):
        with monkeypatch.context() as patch:
            for assignment in variables.split():
                patch.setenv(*assignment.split("="))
            patch.setattr(sys, "argv", ["skda", *line.split()])
            patch.setattr("tests.cli.conftest.main", lambda _: main())
            return skda("")

    return run


@pytest.mark.parametrize("variables", LAUNCHERS)
@pytest.mark.parametrize("line", ["match t.csv -o out", RUN, "segment i.npz -o out", "demo"])
def test_only_the_first_of_several_ranks_says_what_to_do(launched, variables, line):
    first = launched(variables.format(0), line)
    assert first.refused("Give --mpi" if "match" in line else "without the launcher")
    assert "SKDA_SEPARATE_JOBS=1" in first.err
    assert launched(variables.format(3), line) == (2, "", "")
    assert os.listdir() == ["t.csv"]


def test_under_pmix_alone_the_second_rank_is_the_first_to_know(launched):
    assert launched("PMIX_RANK=1", RUN).refused("several ranks")
    assert launched("PMIX_RANK=2", RUN) == (2, "", "")


@pytest.mark.parametrize(
    "variables",
    [
        "PMI_SIZE=1 PMI_RANK=0 SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=0",
        "SLURM_NTASKS=4 SLURM_NPROCS=4 SLURM_PROCID=0",  # as in a script of sbatch
        "PMIX_RANK=0",
        "PMI_SIZE= PMI_RANK=x",
        "PMI_SIZE=4 PMI_RANK=2 SKDA_SEPARATE_JOBS=1",
    ],
)
def test_one_rank_and_separate_jobs_go_through(launched, variables):
    assert launched(variables, "patterns absent.csv -o out").refused("absent.csv: No such file")


def test_a_program_that_gives_its_own_arguments_goes_through(skda, monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "4")
    monkeypatch.setenv("PMI_RANK", "2")
    assert skda("patterns absent.csv -o out").refused("absent.csv: No such file")


@pytest.mark.parametrize(("line", "status"), [("--version", 0), ("match --help", 0), ("match", 2)])
def test_help_and_mistakes_in_the_flags_are_printed_once(launched, line, status):
    assert launched(LAUNCHERS[0].format(0), line) == launched("", line)
    assert launched(LAUNCHERS[0].format(1), line) == (status, "", "")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux shows a process its parents")
def test_a_script_chooses_its_own_arguments_but_a_wrapper_hands_them_on(courses, tmp_path):
    def error_of(*command):
        variables = {"PMI_SIZE": "2", "PMI_RANK": "0", "PYTHONPATH": str(Path(__file__).parents[2])}
        options = {"cwd": tmp_path, "env": os.environ | variables, "text": True, "timeout": 60}
        return subprocess.run(command, capture_output=True, **options).stderr

    (tmp_path / "out0").mkdir()
    (tmp_path / "out0/series.csv").touch()
    skda = f"{shlex.quote(sys.executable)} -m skda"
    through = error_of("sh", "-c", f"{skda} patterns t.csv -o out$PMI_RANK; true")
    assert "the file exists. A launcher started several ranks, and another may have" in through
    wrapped = error_of("sh", "-c", f'{skda} "$@"; true', "sh", "patterns", "t.csv", "-o", "out0")
    assert "each would repeat the whole job" in wrapped


def test_mpi_needs_mpi4py(launched, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", None)
    line = "match t.csv -o out --mpi"
    assert launched(LAUNCHERS[0].format(0), line).refused('pip install ".[mpi]"')
    assert launched(LAUNCHERS[0].format(1), line) == (1, "", "")
    assert "--max-q" in launched("", "match --mpi --help").out


def test_ranks_that_mpi_does_not_see_are_refused(tmp_path):
    variables = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    command = [sys.executable, "-m", "skda", "match", "t.csv", "-o", tmp_path / "out", "--mpi"]
    result = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "MPI sees only one" in result.stderr
