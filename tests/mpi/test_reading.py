"""Peak lists that ranks read together are those that one process reads."""

import gzip
import pickle
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from skda.datasets import make_lcms_peaks
from skda.io import read_peaks, read_study
from skda.lcms import PeakMatcher
from tests.io.files import FEATURE_XML, write_workbook
from tests.mpi.launch import error_of, run_on_ranks

N_RANKS = 3
IDENTIFIED = """<featureMap><featureList><feature id="f">
<position dim="0">600</position><position dim="1">500.5</position>
<PeptideIdentification><PeptideHit sequence="AK" score="1"/></PeptideIdentification>
</feature></featureList></featureMap>"""
FRAGPIPE = "Spectrum File,Peptide,Charge,Retention,Observed M/Z,Calculated M/Z\n"
SAGE = "peptide,scannr,expmass,calcmass,charge,rt,spectrum_q\n"


def table(header, row, n_rows):
    return "\n".join([header, *(row.format(i=i + 1) for i in range(n_rows))]) + "\n"


# For each case, the files by name and the options.
FILES = {
    "many files": (
        {f"{n}.csv": table("mz,rt (s),z,area", "10{i}.5,{i},2,{i}", n) for n in range(20, 50)},
        {},
    ),
    "one unit for all": (
        {"a.csv": "mz,time\n100,20\n", "b.csv": "mz,Time\n100,400\n", "c.csv": "mz,rt\n100,2.5\n"},
        {},
    ),
    "enough early peaks only in all": (
        {f"{name}.csv": table("mz,rt", "10{i},5", 70) for name in "abc"},
        {},
    ),
    "different columns": (
        {
            "a.csv": "mz,rt (s),id,Score,lot,n,blank\n100,20,x,1,7,1,\n",
            "b.csv": "mz,rt (s),z,score,lot,1/K0,N\n100,20,2,1.5,007,0.9,NA\n",
            "c.csv": "mz;rt (s);area;FAIMS CV;feature;n;n\n100,5;20;8;-45;F;3;4\nNA;2;3;-45;G;3;4",
        },
        {},
    ),
    "two scales of mobility": (
        {"a.csv": "mz,rt (s),IM\n100,20,0.9\n", "b.csv": "mz,rt (s),CCS\n100,20,300\n"},
        {},
    ),
    "same names": (
        {
            "monday/QC.csv": "mz,rt (s)\n100,20\n",
            "tuesday/QC.csv": "mz,rt (s)\n101,20\n",
            "a.csv": "run,mz,rt (s)\nx,100,2\ny,100,2\n",
            "b.csv": "run,mz,rt (s)\nz,100,2\nx,100,2\n",
        },
        {},
    ),
    "empty files": ({"a.csv": "", "b.csv": "mz,rt (s),id\n", "c.csv": "mz,rt (s)\n100,20\n"}, {}),
    "no peaks at all": ({"a.csv": "", "b.csv": "mz,rt (s),id,note\n"}, {}),
    "one run": ({"a.csv": table("mz,rt (s),id,n,x", "10{i},{i},p{i},{i},0.{i}", 30)}, {}),
    "mixed formats": (
        {
            "a.featureXML": FEATURE_XML,
            "b.xlsx": {"x": [["mz", "rt"], [100, 400]], "y": [["mz", "rt"], [101, 500]]},
            "c.parquet": pd.DataFrame({"mz": [100.5], "rt": [600], "note": ["n"]}),
            "d.csv": "row m/z,row retention time,a Peak area,b Peak area\n100,2,5,6\n",
            "e.featureXML": IDENTIFIED,
        },
        {},
    ),
    "merged repeats": (
        {
            f"{run}.csv": FRAGPIPE + f"{run},AK,2,600,501.00168,500.5\n{run},AK,2,660,500.5,500.5\n"
            for run in "ab"
        },
        {"merge_repeats": True},
    ),
    "two spellings": (
        {
            "a.csv": FRAGPIPE + "a,AK,2,600,500.5,500.5\n",
            "b.csv": SAGE + "AK,1,999,999,2,10,0.01\nGK,2,899,899,2,11,0.5\n",
        },
        {},
    ),
    "two bad files": (
        {"a.csv": "mz,rt\n1,2\n", "b.csv": "mz,rt\nx,2\n", "c.csv": table("mz,rt", "-{i},2", 9)},
        {},
    ),
    "a missing file": ({"a.csv": "mz,rt\n1,2\n", "b.csv": None}, {}),
    "only empty files": ({"a.csv": "", "b.csv": ""}, {}),
}

SIX_ROWS = "{run},100,1,5\n" * 6
RUNS = "".join(SIX_ROWS.format(run=run) for run in "abc")  # lines 2 to 19, a run for each rank
LONG = table("run,mz,rt (s),id,n,x", "r{i},10{i},{i},p{i},{i},0.{i}", 9) + "".join(
    f"r{i % 9 + 1},{100 + i},{i},p,{i},\n" for i in range(300)
)
MAXQUANT = "Raw file,m/z,Retention time,Mass error [ppm],Reverse,Potential contaminant\n"


def with_last_row(row, header="run,mz,rt (s),area"):
    """Return a table whose last row, which only one rank has, decides something for all."""
    return f"{header}\n{RUNS}{row}\n"


# Single tables, which the ranks divide by their runs.
TABLES = {
    "text": LONG,
    "gzip": gzip.compress(LONG.encode()),
    "UTF-16": LONG.encode("utf-16"),
    "Parquet": pd.DataFrame(
        {"run": np.arange(300) // 50, "mz": 100.0 + np.arange(300), "rt": 400, "note": "n"}
    ),
    "Parquet with lists of runs": pd.DataFrame({"run": [[1], [2]], "mz": 100.0, "rt": 400}),
    "fewer runs than ranks": "run,mz,rt (s),id\na,100,1,x\nb,100,1,y\n",
    "no names of runs": "run,mz,rt (s)\n,100,1\n,101,1\n",
    "a run for each row": table("run,mz,rt (s)", "r{i},100,1", 30),
    "spellings of a run": "run,mz,rt (s)\né,100,1\n e\u0301,100,1\n".encode() + b"\xe9,100,1\n",
    "irregular lines": with_last_row('\n# a comment\n"c\nd",100,1,5\nb,100,1\nc,NA,1,5'),
    "a row of totals": with_last_row("Total,1800,18,90"),
    "a decimal comma": with_last_row('c,"100,5",1,5'),
    "a comma of thousands": with_last_row('c,100.5,1,"5,000"'),
    "a doubtful comma": with_last_row('c,100,1,"5,000"'),
    "two decimal marks": with_last_row('a,100.5,1,5\nc,"100,5",1,5'),
    "two bad cells": with_last_row("c,x,1,5\na,y,1,5"),
    "a negative m/z": with_last_row("c,-1,1,5\na,-1,1,5"),
    "a run without a name": with_last_row(",100,1,5"),
    "a late time": with_last_row("c,100,400,5", "run,mz,time,area"),
    "a late time for a program": with_last_row("c,100,2000,5", "Raw file,m/z,Retention time,x"),
    "a fraction among other numbers": with_last_row("c,100,1,5.5", "run,mz,rt (s),x"),
    "text among other numbers": with_last_row("c,100,1,007", "run,mz,rt (s),x"),
    "text among mobilities": with_last_row("c,100,1,x", "run,mz,rt (s),IM"),
    "a signed charge": with_last_row("c,100,1,2+", "run,mz,rt (s),z"),
    "Windows-1252": with_last_row("c,100,1,café", "run,mz,rt (s),x").encode("cp1252"),
    "an unknown code page": with_last_row("c,100,1,пептид", "run,mz,rt (s),x").encode("cp1251"),
    "values in one run": "run,mz,rt (s),area,IM,FAIMS,\na,100,1,0,0,0,\nb,100,1,5,0.9,-45,x\n",
    "a positive CV in one run": "run,mz,rt (s),CV\na,100,1,-45\nb,100,1,3\n",
    "a run of decoys": MAXQUANT + "a,100,1,1,+,\n" * 3 + "b,100,1,1,,+\nc,100,1,,,\n",
    "xcms's peaks": "mz,rt,rtmin,rtmax,into,sample\n100,9,8,10,5,1\n100,9,8,10,5,2\n",
    "xcms's features": "mz,rt,npeaks,sample,a,b\n100,400,2,2,500,600\n101,400,1,1,500,0\n",
    "doubtful sequences in one run": f"filename,{SAGE}a,AK,1,999,999,2,10,0.01\n"
    "b,GK,2,899,899,2,11,0.5\n",
    # Run b's error of 60 ppm is within the tolerance that the median of all the runs gives.
    "isotope picks": FRAGPIPE
    + "a,AK,2,600,500.51,500.5\n" * 2
    + "a,GK,2,700,500.51,500.5\na,LK,2,800,500.51,500.5\n"
    + "b,AK,2,600,501.0317,500.5\nb,GK,2,700,500.5,500.5\n",
}
for name, content in TABLES.items():
    FILES[name] = {"table": content}, {"merge_repeats": True}
FILES["a large table among small ones"] = (
    {
        "a.csv": "run,mz,rt (s),IM\nr1,100,1,30\n",
        "b.csv": LONG.replace(",x\n", ",IM\n"),
        "c.csv": "mz,rt (s)\n100,1\n",
    },
    {},
)


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        write_workbook(path, **content)
    elif isinstance(content, pd.DataFrame):
        content.to_parquet(path)
    elif content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def outcome(paths, options, backend=None):
    """Return all that a caller can see of one reading."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            study = read_study(paths, **options, backend=backend)
        except (OSError, ValueError) as error:
            return {"error": (type(error), str(error))}
    notes = study.peaks.attrs["notes"]
    return {
        "peaks": study.peaks,
        "sequences": study.sequences,
        "identified": {run: found.identities() for run, found in study.identifications.items()},
        "samples": {run: samples.to_dict() for run, samples in study._samples.items()},
        "warnings": [str(warning.message) for warning in caught],
        "options in notes": [getattr(note, "options", []) for note in notes],
    }


def save_runs(folder):
    """Write six runs of one study, three of which are called QC, and return each rank's files."""
    X, _, run = make_lcms_peaks(1800, n_runs=6)
    tables = [pd.DataFrame(X[run == i], columns=["mz", "rt (s)"]) for i in range(6)]
    days = ["monday", "tuesday", "friday"]
    files = {"by file": [], "by column": []}
    for i, day in enumerate(days):
        runs = {"QC": tables[2 * i], f"sample{i}": tables[2 * i + 1]}
        paths = [save(folder / day / f"{n}.csv", t.to_csv(index=False)) for n, t in runs.items()]
        files["by file"].append(paths)
        both = pd.concat(table.assign(run=name) for name, table in runs.items())
        files["by column"].append([save(folder / f"{day}.csv", both.to_csv(index=False))])
    return files


def matched(peaks, backend=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        matcher = PeakMatcher(mz_ppm=6, rt_tolerance=3, backend=backend).fit(peaks)
    stored = pickle.loads(pickle.dumps(matcher))
    return {
        "runs": matcher.runs_.index.tolist(),
        "labels": matcher.labels_,
        "warnings": [str(each.message) for each in caught if "same name" in str(each.message)],
        "predict": stored.predict(peaks),
        "matcher": stored,
        "peaks": peaks,
    }


def match_own_files(comm, files):
    """Match peaks that each rank has read without a backend."""
    rank = comm.rank
    own = read_peaks(files["by file"][rank])
    everything = [path for paths in files["by file"] for path in paths]
    results = {name: matched(read_peaks(paths[rank]), comm) for name, paths in files.items()}
    results["spread"] = matched(read_peaks(everything).iloc[rank :: comm.size], comm)
    results["read together"] = matched(read_peaks(everything, backend=comm), comm)
    # Rank 0 calls the one file of all ranks monday/QC, and the others call it QC.
    overlapping = read_peaks(everything[: 3 if rank == 0 else 2])
    results["two names"] = matched(overlapping.iloc[rank :: comm.size], comm)
    results["reference"] = error_of(PeakMatcher(reference_run="QC", backend=comm).fit, own)
    del own.attrs["run_sources"]
    results["on purpose"] = matched(own, comm)

    one_path = everything[0].parents[1] / "QC.csv"
    for turn in range(comm.size):  # as if each machine had its own file there
        if turn == rank:
            own = read_peaks(save(one_path, files["by file"][rank][0].read_bytes()))
        comm.Barrier()
    results["one path"] = matched(own, comm)
    return results


def on_ranks(comm, cases, files):
    with (  # so that small tables come in many pieces
        mock.patch("skda.io._tables._blocks._BLOCK", 400),
        mock.patch("skda.io._tables._parquet._MOST_SHARED_ROWS", 40),
        mock.patch("skda.io._tables._table._ROWS_AT_ONCE", 64),
    ):
        results = {name: outcome(*case, comm) for name, case in cases.items()}
    paths, _ = cases["many files"]
    results["own paths"] = error_of(read_peaks, paths[comm.rank], backend=comm)
    results["read_peaks"] = read_peaks(paths, backend="mpi")
    return results | match_own_files(comm, files)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return save_runs(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    cases = {}
    for name, (files, options) in FILES.items():
        folder = tmp_path_factory.mktemp("case")
        cases[name] = [save(folder / file, content) for file, content in files.items()], options
    return cases


@pytest.fixture(scope="module")
def ranks(cases, files):
    return run_on_ranks(on_ranks, N_RANKS, cases, files)


def assert_same_reading(parts, whole):
    if "error" in whole:
        kind, message = whole["error"]
        assert all(part["error"] == parts[0]["error"] for part in parts)
        assert parts[0]["error"][0] is kind
        assert parts[0]["error"][1].partition(": ")[2] == message  # after "On rank 1"
        return
    peaks = whole["peaks"]
    for part in parts:
        assert "error" not in part, part
        rows = part["peaks"].index
        assert rows.is_monotonic_increasing
        pd.testing.assert_frame_equal(part["peaks"], peaks.loc[rows], check_exact=True)
        assert part["peaks"].attrs == peaks.attrs
        assert part["warnings"] == whole["warnings"]
        assert part["options in notes"] == whole["options in notes"]
        if whole["sequences"] is None:
            assert part["sequences"] is None
        else:
            pd.testing.assert_series_equal(part["sequences"], whole["sequences"].loc[rows])
        runs = set(part["peaks"]["run"].cat.codes)
        for name in ("identified", "samples"):
            assert part[name] == {run: found for run, found in whole[name].items() if run in runs}
    assert sorted(np.concatenate([part["peaks"].index for part in parts])) == list(peaks.index)
    assert sum(part["peaks"]["run"].nunique() for part in parts) == peaks["run"].nunique()


@pytest.mark.parametrize("name", FILES)
def test_the_shares_make_up_what_one_process_reads(cases, ranks, name):
    assert_same_reading([rank[name] for rank in ranks], outcome(*cases[name]))


def test_the_cases_hold_what_they_are_meant_to(cases):
    mixed = outcome(*cases["mixed formats"])
    assert (list(mixed["samples"]), list(mixed["identified"])) == ([4], [5])
    assert mixed["sequences"].tolist().count("AK") == 1
    assert isinstance(mixed["peaks"].index, pd.RangeIndex)


def test_the_shares_are_even(ranks):
    sizes = [len(rank["read_peaks"]) for rank in ranks]
    assert sum(sizes) == sum(range(20, 50))
    assert max(sizes) < 1.05 * min(sizes)


@pytest.mark.parametrize(
    "name", ["text", "gzip", "UTF-16", "Parquet", "a large table among small ones"]
)
def test_a_large_table_is_divided_evenly(ranks, name):
    sizes = [len(rank[name]["peaks"]) for rank in ranks]
    assert max(sizes) < 1.1 * min(sizes)


@pytest.mark.parametrize(
    ("name", "sizes"),
    [("one run", [0, 0, 30]), ("xcms's features", [0, 0, 2]), ("xcms's peaks", [0, 1, 1])],
)
def test_only_a_table_of_several_runs_is_divided(ranks, name, sizes):
    assert sorted(len(rank[name]["peaks"]) for rank in ranks) == sizes


def test_ranks_must_give_the_same_paths(ranks):
    for rank in ranks:
        assert "Ranks 0 and 1 were given different paths" in rank["own paths"]


@pytest.mark.filterwarnings("ignore:.*a run of the same name")
@pytest.mark.parametrize("name", ["by file", "by column"])
def test_runs_of_one_name_from_different_files_stay_apart(files, ranks, name):
    peaks = read_peaks([path for paths in files[name] for path in paths])
    alone = matched(peaks)
    assert alone["runs"][:3] == ["monday/QC", "sample0", "tuesday/QC"]
    np.testing.assert_array_equal(
        np.concatenate([rank[name]["labels"] for rank in ranks]), alone["labels"]
    )
    start = 0
    for result in (rank[name] for rank in ranks):
        assert result["runs"] == alone["runs"]
        (warning,) = result["warnings"]
        assert "such as 'monday/QC' and 'tuesday/QC'" in warning
        # The rank's own table still says QC, and must be taken for the run that was fitted.
        renamed = peaks.iloc[start : start + len(result["labels"])]
        start += len(renamed)
        matcher = result["matcher"]
        np.testing.assert_array_equal(result["predict"], matcher.predict(renamed))
        assert matcher.score(result["peaks"]) == matcher.score(renamed)


@pytest.mark.parametrize("name", ["spread", "read together"])
def test_runs_that_all_ranks_have_read_stay_whole(files, ranks, name):
    alone = matched(read_peaks([path for paths in files["by file"] for path in paths]))
    for result in (rank[name] for rank in ranks):
        assert (result["runs"], result["warnings"]) == (alone["runs"], [])
        np.testing.assert_array_equal(result["labels"], alone["labels"][result["peaks"].index])


@pytest.mark.parametrize(
    ("name", "runs", "n_warnings"),
    [
        ("one path", ["rank 0/QC", "rank 1/QC", "rank 2/QC"], 1),
        ("two names", ["monday/QC", "sample0", "tuesday/QC"], 0),
        ("on purpose", ["QC", "sample0", "sample1", "sample2"], 0),
    ],
)
def test_the_record_of_the_files_says_which_runs_are_one(ranks, name, runs, n_warnings):
    for rank in ranks:
        assert (rank[name]["runs"], len(rank[name]["warnings"])) == (runs, n_warnings)


def test_a_reference_run_must_be_one_run(ranks):
    for rank in ranks:
        assert "Choose one of ['monday/QC', 'tuesday/QC', 'friday/QC']" in rank["reference"]
