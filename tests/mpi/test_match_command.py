"""`skda match --mpi`. Most cases share one launch, in which each rank calls the command."""

import io
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from skda.cli import main
from skda.datasets import make_lcms_peaks
from tests.mpi.launch import run_on_ranks, start_ranks

N_RANKS = 3
GIVEN = "--mz-ppm 10 --rt-tolerance 10 --no-align"
# The files of a case are in a folder of that name.
STUDIES = {
    "drawn": "plain",
    "doubtful": "named --identity Compound --max-q 0.002 --min-run-share 0.4 --weighted-centers",
    "several of a run": f"named --identity Compound --no-one-peak-per-run {GIVEN}",
    "one table": f"table {GIVEN}",
    "identified": f"identified {GIVEN}",
    "unassigned": f"identified --min-run-share 1 {GIVEN}",
    "aligned tables": f"aligned {GIVEN}",
    "no feature": f"apart {GIVEN}",
    "one run": "single",
}
# Small enough that each file is made of many blocks, and each picture of a sample.
SIZES = {
    "skda._backend.turns._BLOCK_ROWS": 500,
    "skda._backend.turns._BLOCK_CELLS": 500,
    "skda.io._tables._write_table._FEWEST_ROWS_AT_ONCE": 700,
    "skda.io._tables._write_table._CELLS_AT_ONCE": 1,
    "skda.io._peaks._consensus_xml._ROWS_AT_ONCE": 7,
    "skda.io._peaks._consensus_xml._RUNS_AT_ONCE": 2,
}


def write_feature_xml(path, run):
    """Write 30 features that all runs have and 5 of its own, of which a third are identified."""
    features = []
    for i in range(35):
        mz = 400 + 7 * i + (run if i >= 30 else 1e-4 * run)
        peptide = (
            f'<PeptideIdentification identification_run_ref="PI_0" RT="{100 + 30 * i}">'
            f'<PeptideHit score="1" sequence="{"A" * i}K" protein_refs="PH_0"/>'
            "</PeptideIdentification>"
        )
        features.append(
            f'<feature id="f_{1000 * run + i}"><position dim="0">{100 + 30 * i + run}</position>'
            f'<position dim="1">{mz}</position><intensity>{i + run + 1}</intensity>'
            f"<charge>2</charge>{peptide if i % 3 == run % 3 else ''}</feature>"
        )
    path.write_text(
        '<featureMap><IdentificationRun id="PI_0"><ProteinIdentification>'
        f'<ProteinHit id="PH_0" accession="Pé{run}"/></ProteinIdentification></IdentificationRun>'
        f'<UnassignedPeptideIdentification identification_run_ref="PI_0" RT="{500 + run}"/>'
        f"<featureList>{''.join(features)}</featureList></featureMap>",
        "utf-8",
    )


def write_studies(root):
    for name in {case.split()[0] for case in STUDIES.values()}:
        (root / name).mkdir()
    rng = np.random.default_rng(0)
    X, truth, run = make_lcms_peaks(3000, n_runs=5, drift=3, crowding=30)
    plain = pd.DataFrame({"mz": X[:, 0], "rt": X[:, 1], "intensity": rng.lognormal(9, 1, len(X))})
    named = plain.assign(
        # Only one run has a letter that calls for a byte-order mark.
        Compound=np.where((truth % 3 == 0) & (run != 1), [f"c{i}" for i in truth], ""),
        Protein=np.where(run == 4, "é", rng.choice(["P1", "P2", ""], len(X))),
        mobility=1 + truth % 7 / 10 + run / 500 + rng.normal(0, 0.003, len(X)),
        faims=np.where((truth % 2 == 0) & (run > 2), -45, -65),
        charge=np.where(rng.random(len(X)) < 0.3, 0, 2),
    )
    for number in range(5):
        plain[run == number].to_csv(root / f"plain/{number}.csv", index=False)
        named[run == number].to_csv(root / f"named/{number}.csv", index=False)
        write_feature_xml(root / f"identified/{number}.featureXML", number)
        (root / f"apart/{number}.csv").write_text(f"mz,rt (s)\n{500 + number},60\n{number + 1},9\n")
    named.assign(run=run).sample(frac=1, random_state=0).to_csv(root / "table/t.csv", index=False)
    header = "row m/z,row retention time,{}.mzML Peak area,QC Peak area\n"
    (root / "aligned/a.csv").write_text(header.format("x") + "400,2,1,2\n450,3,9,9\n500,4,3,\n")
    (root / "aligned/b.csv").write_text("mz,rt (min),area\n400,2,10\n")
    (root / "aligned/c.csv").write_text(header.format("y") + "500,4,7,8\n400,2,5,6\n")
    (root / "single/a.csv").write_text("mz,rt (s)\n500,60\n")


def command(root, case):
    study, *flags = case.split()
    files = sorted(map(str, (root / study).iterdir()))
    return ["match", *files, "-o", "out", "--threads", "1", *flags]


def tree(folder):
    """Return all that is in a folder, hidden or not."""
    return {p.relative_to(folder): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


def call(words, folder, patches, *, draws=False, is_terminal=False):
    """Run the command in a folder. Return its status, what it printed, and the folder's files."""
    folder.mkdir(exist_ok=True)
    out = io.StringIO()
    err = io.StringIO()
    err.isatty = lambda: is_terminal
    with pytest.MonkeyPatch.context() as patch, chdir(folder):
        if not draws:
            patch.setattr("skda.cli._match.drawings", lambda *_: [])
        patch.setattr("skda.cli._match_pictures._MOST_PEAKS", 1000)
        for name, value in patches.items():
            patch.setattr(name, value)
        with redirect_stdout(out), redirect_stderr(err):
            try:
                status = main(words)
            except SystemExit as stop:
                status = stop.code
    return status, out.getvalue(), err.getvalue(), tree(folder)


def raising(error):
    return mock.Mock(side_effect=error)


def signalling(number):
    return lambda *_, **__: signal.raise_signal(number)


def swallowing(*_):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        return {}


STAGES = {
    "start": "skda.cli._job.require",
    "reading": "skda.cli._match.read_study",
    "fitting": "skda.lcms._estimator.match_peaks",
    "summing up": "skda.cli._match.summarise",
    "writing": "skda.io._peaks._consensus_xml._map_list",
}
STOPPED = "skda match: error: the command was stopped, and nothing was written.\n"
# Each has the rank at fault, its further flags, its patches, the status and the message.
FAULTS = {
    **{
        f"{name} on {rank} in {stage}": (rank, "", {target: fault}, status, message)
        for stage, target in STAGES.items()
        for name, rank, fault, status, message in [
            ("error", 1, raising(MemoryError("A")), 1, "skda match: error: out of memory. A\n"),
            ("SIGINT", 2, signalling(signal.SIGINT), 130, STOPPED),
            ("SIGTERM", 0, signalling(signal.SIGTERM), 143, STOPPED),
        ]
    },
    "swallowed": (1, "", {"skda.cli._match.summarise": swallowing}, 130, STOPPED),
    "full disk": (0, "", {"os.fsync": raising(OSError(28, ""))}, 1, "(No space left on device).\n"),
    "flag": (2, "--cutoff x", {}, 2, "See 'skda match --help'.\n"),
    "other flag": (1, "--cutoff 3", {}, 1, "but rank 1 has another --cutoff than rank 0.\n"),
    "help": (1, "--help", {}, 2, "but only some have --help or --version.\n"),
}
# These are given to all ranks, and must end as in one process.
REFUSALS = {
    "help": "apart --help",
    "flag": "apart --mz 3",
    "exists": "apart",
    "column": "apart --force --identity Name",
    "setting": "apart --force --reference-run x",
    "file": "damaged --force",
}


def run_cases(comm, root):
    """Each rank works in a folder of its own, as on machines that share only the inputs."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
    seen = {}
    for name, case in STUDIES.items():
        words = [*command(root, case), "--mpi"]
        seen[name] = call(words, root / f"{name} {comm.rank}", SIZES, draws=name == "drawn")
    folder = root / f"no feature {comm.rank}"
    words = [*command(root, f"aligned --force {GIVEN}"), "--mpi"]
    for name, (rank, flags, patches, _, _) in FAULTS.items():
        is_at_fault = comm.rank == rank
        seen[name] = call(
            words + flags.split() * is_at_fault, folder, patches if is_at_fault else {}
        )
    bug = {STAGES["writing"]: raising(KeyError("bug"))}
    seen["bug"] = call(words, folder, bug if comm.rank == 2 else {})
    for name, case in REFUSALS.items():
        seen["refused", name] = call([*command(root, case), "--mpi"], folder, {})
    seen["terminal"] = call(words, root / f"terminal {comm.rank}", {}, is_terminal=True)
    return seen


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("studies")
    write_studies(root)
    (root / "damaged").mkdir()
    for name, text in {"a": "mz,rt\n5,6\n", "b": "mz,rt\n5,6\n", "c": "x,y\n5,6\n"}.items():
        (root / f"damaged/{name}.csv").write_text(text)
    return root


@pytest.fixture(scope="module")
def ranks(root):
    return run_on_ranks(run_cases, N_RANKS, root)


def without_the_flag(files):
    record = json.loads(files[Path("out/record.json")])
    del record["settings"]["mpi"]
    return files | {Path("out/record.json"): record}


@pytest.mark.parametrize("name", STUDIES)
def test_the_first_rank_writes_and_says_what_one_process_does(ranks, root, tmp_path, name):
    *said, files = call(command(root, STUDIES[name]), tmp_path, {}, draws=name == "drawn")
    *ranks_said, ranks_files = ranks[0][name]
    assert said[0] == 0
    assert ranks_said == said
    assert [path for path in files if files[path] != ranks_files[path]] == [Path("out/record.json")]
    assert without_the_flag(ranks_files) == without_the_flag(files)
    assert [seen[name] for seen in ranks[1:]] == [(0, "", "", {})] * (N_RANKS - 1)


def test_the_studies_hold_what_they_are_meant_to(ranks):
    def file(name, path):
        return ranks[0][name][3][Path("out", path)]

    found = json.loads(file("doubtful", "record.json"))["found"]
    assert min(found[key] for key in ("n_doubtful", "n_transferred_names", "n_features")) > 0
    assert file("doubtful", "peaks.csv").startswith(b"\xef\xbb\xbf")
    assert b'"mobility","Compound","Protein","faims"' in file("doubtful", "features.csv")
    assert file("identified", "features.consensusXML").count(b"<consensusElement ") == 30 + 9
    assert file("unassigned", "features.consensusXML").count(b"</UnassignedPeptide") == 5 + 9
    assert b"c/QC" in file("aligned tables", "sample_intensities.csv")


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_on_one_rank_ends_all_with_one_line_and_changes_nothing(ranks, name):
    *_, expected_status, message = FAULTS[name]
    status, out, err, files = ranks[0][name]
    assert (status, out, err.count("\n")) == (expected_status, "", 1)
    assert err.endswith(message)
    assert files == ranks[0]["no feature"][3]
    assert [seen[name] for seen in ranks[1:]] == [(status, "", "", {})] * (N_RANKS - 1)


def test_only_the_first_rank_shows_progress(ranks):
    first, *others = (seen["terminal"][2] for seen in ranks)
    assert re.search(r"Reading.*100%.*Writing", first, re.DOTALL)
    assert others == [""] * (N_RANKS - 1)


def test_an_unexpected_exception_gives_one_traceback(ranks):
    status, _, err, files = ranks[0]["bug"]
    assert (status, err.count("Traceback"), files) == (1, 1, ranks[0]["no feature"][3])
    assert err.startswith("On rank 2:")
    assert err.endswith("KeyError: 'bug'\n")
    assert [seen["bug"] for seen in ranks[1:]] == [(1, "", "", {})] * (N_RANKS - 1)


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_reads_as_in_one_process(ranks, root, name):
    alone = call(command(root, REFUSALS[name]), root / "no feature 0", {})
    assert alone[0] or name == "help"
    assert ranks[0]["refused", name] == alone
    assert [seen["refused", name] for seen in ranks[1:]] == [(alone[0], "", "", {})] * (N_RANKS - 1)


def test_mpiexec_without_the_flag_gives_one_line(root, tmp_path):
    with start_ranks(2, "-m", "skda", *command(root, "plain"), cwd=tmp_path) as process:
        output, _ = process.communicate(timeout=60)
    assert (process.returncode, output.count("\n"), tree(tmp_path)) == (2, 1, {})
    assert "Give --mpi" in output


def test_ranks_that_have_the_flag_do_not_wait_for_one_that_lacks_it(root, tmp_path):
    words = ["-m", "skda", *command(root, "plain")]
    second = [":", "-n", 1, sys.executable, *words, "--mpi"]
    with start_ranks(1, *words, *second, cwd=tmp_path) as process:
        output, _ = process.communicate(timeout=60)
    assert (process.returncode, output.count("\n"), tree(tmp_path)) == (2, 1, {})


def test_a_signal_to_mpiexec_ends_all_ranks_with_one_line(tmp_path):
    pipe = tmp_path / "peaks.csv"
    os.mkfifo(pipe)
    with (
        start_ranks(2, "-m", "skda", "match", pipe, "-o", "out", "--mpi", cwd=tmp_path) as process,
        pipe.open("w"),  # this returns once a rank has begun to read
    ):
        process.send_signal(signal.SIGTERM)
        output, _ = process.communicate(timeout=60)
    assert (process.returncode, output, os.listdir(tmp_path)) == (143, STOPPED, ["peaks.csv"])


def test_without_a_launcher_there_is_one_rank(root):
    words = [
        sys.executable,
        "-m",
        "skda",
        *command(root, "plain"),
        "--mpi",
        "-o",
        root / "single/a.csv",
    ]
    result = subprocess.run(words, capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "this is a file, so it cannot hold the output" in result.stderr
