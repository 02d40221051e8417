"""One match across two network namespaces, which stand for two machines."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

from tests.mpi.launch import start_ranks
from tests.mpi.test_match_command import call, command, tree, write_studies

ADDRESSES = ("10.0.0.1", "10.0.0.2")  # these exist only inside the namespaces

# MPICH's mpiexec calls this as it would ssh: with options, a host, and a line for a shell.
REMOTE_SHELL = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host=$1
shift
exec {ip} netns exec "{prefix}${{host##*.}}" sh -c "$*"
"""


def cable(ip, namespace):
    """Return the state and the counters of one end of the cable."""
    shown = subprocess.check_output([ip, "-n", namespace, "-j", "-s", "link", "show", "cable"])
    return json.loads(shown)[0]


@pytest.fixture
def namespaces():
    """Make two namespaces with a cable between them. Yield the path of `ip`, and their prefix."""
    ip = shutil.which("ip", path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", "/sbin"]))
    if sys.platform != "linux" or ip is None:
        pytest.skip("network namespaces need Linux and iproute2")
    prefix = f"skda-{os.urandom(4).hex()}-"

    def run(line):
        result = subprocess.run([ip, *line.split()], capture_output=True, text=True)
        if result.returncode:
            pytest.skip(f"this machine does not allow 'ip {line}': {result.stderr.strip()}")

    with ExitStack() as cleanup:
        for number in (1, 2):
            run(f"netns add {prefix}{number}")
            cleanup.callback(subprocess.run, [ip, "netns", "delete", f"{prefix}{number}"])
        run(f"-n {prefix}1 link add cable type veth peer name cable netns {prefix}2")
        for number, address in enumerate(ADDRESSES, 1):
            run(f"-n {prefix}{number} address add {address}/24 dev cable")
            run(f"-n {prefix}{number} link set cable up")
            run(f"-n {prefix}{number} link set lo up")
        # The kernel takes up to a second to notice, and until then MPI passes the cable over.
        for _ in range(100):
            if all(cable(ip, f"{prefix}{number}")["operstate"] == "UP" for number in (1, 2)):
                break
            time.sleep(0.05)
        yield ip, prefix


def test_two_machines_write_what_one_process_does(namespaces, tmp_path):
    ip, prefix = namespaces
    shell = tmp_path / "remote"
    shell.write_text(REMOTE_SHELL.format(ip=ip, prefix=prefix))
    shell.chmod(0o755)
    write_studies(tmp_path)
    words = command(tmp_path, "plain")
    options = ["-launcher", "ssh", "-launcher-exec", shell, "-hosts", ",".join(ADDRESSES)]
    options += ["-iface", "cable"]
    # The namespaces share their memory, through which the libraries would rather send.
    options += ["-genv", "UCX_TLS", "tcp,self", "-genv", "FI_PROVIDER", "tcp"]
    (tmp_path / "ranks").mkdir()
    within = [ip, "netns", "exec", f"{prefix}1"]
    arguments = ["-m", "skda", *words, "--mpi"]
    with start_ranks(2, *arguments, cwd=tmp_path / "ranks", options=options, within=within) as job:
        output, _ = job.communicate(timeout=400)
    assert job.returncode == 0, output

    *_, alone = call(words, tmp_path / "alone", {})
    together = tree(tmp_path / "ranks")
    tables = [path for path in alone if path.suffix in (".csv", ".consensusXML")]
    assert len(tables) == 7
    assert [path for path in tables if together[path] != alone[path]] == []
    # The fit sends about 2 MB each way, which is far more than the launcher's own talk.
    counters = cable(ip, f"{prefix}2")["stats64"]
    assert min(counters["tx"]["bytes"], counters["rx"]["bytes"]) > 500_000
