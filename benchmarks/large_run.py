"""Time `tcbo run` on many 10x10 glasses with one rank and with two, and record its memory.

    python -m benchmarks.large_run [--count 1000000] [--method auto] [--out DIR --slice SECONDS]

Each rank has one thread. The time is the whole command's, from its launch to its exit. With
`--slice` the command is stopped after that long, and running this again resumes it and adds up the
time, so every slice pays for its start and for the chunk that it lost.
"""

import argparse
import filecmp
import json
import os
import platform
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

CONFIG = """
[models]
shape = [10, 10]
count = {count}
[solve]
method = "{method}"
"""


def launch(config, out, ranks, seconds=None):
    """Whether it finished, the time, and the peak resident bytes of its largest process."""
    command = [sys.executable]
    if ranks > 1:
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        command += ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
        command += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    command += ["-m", "tcbo_torch", "run", str(config), "--out", str(out), "--device", "cpu"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback}
    with open(out.with_suffix(".log"), "w") as log:
        began = time.perf_counter()
        child = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
    timer = threading.Timer(seconds, os.kill, (child.pid, signal.SIGTERM))
    if seconds is not None:
        timer.start()
    _, status, usage = os.wait4(child.pid, 0)
    timer.cancel()
    elapsed, child.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
    if child.returncode and (seconds is None or elapsed < seconds):
        sys.exit(out.with_suffix(".log").read_text())
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return not child.returncode, elapsed, peak


def measure(folder, arguments):
    folder.mkdir(parents=True, exist_ok=True)
    ledger, config = folder / "times.json", folder / "glasses.toml"
    with tempfile.TemporaryDirectory() as scratch:
        if not ledger.exists():  # compile the kernels, which happens once on a machine
            config.write_text(CONFIG.format(count=1024, method=arguments.method))
            launch(config, Path(scratch) / "warm", 1)
    config.write_text(CONFIG.format(count=arguments.count, method=arguments.method))
    runs = json.loads(ledger.read_text()) if ledger.exists() else {}
    for ranks in "1", "2":
        run = runs.setdefault(ranks, {"done": False, "seconds": 0, "peak": 0, "launches": 0})
        if run["done"]:
            continue
        done, seconds, peak = launch(config, folder / ranks, int(ranks), arguments.slice)
        run.update(done=done, seconds=run["seconds"] + seconds, peak=max(run["peak"], peak))
        run["launches"] += 1
        ledger.write_text(json.dumps(runs))
        if arguments.slice and not (done and ranks == "2"):
            print(f"{ranks} rank(s): {run['seconds']:.0f} s so far; run this again")
            return

    if not filecmp.cmp(folder / "1/results.csv", folder / "2/results.csv", shallow=False):
        sys.exit("one rank and two wrote different rows")
    print((folder / "1.log").read_text())
    print(f"{platform.machine()}, {os.cpu_count()} cores; both tables are the same, byte for byte")
    print("ranks  seconds  models/s  speed-up  largest process  launches")
    for ranks, run in runs.items():
        rate, gain = arguments.count / run["seconds"], runs["1"]["seconds"] / run["seconds"]
        print(
            f"{ranks:>5}{run['seconds']:9.1f}{rate:10,.0f}{gain:10.2f}"
            f"{run['peak'] / 1e6:14,.0f} MB{run['launches']:10}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=1_000_000)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--out", type=Path, help="keep the runs here")
    parser.add_argument("--slice", type=float, metavar="SECONDS", help="needs --out")
    arguments = parser.parse_args()
    if arguments.slice and not arguments.out:
        parser.error("--slice needs --out, to resume from")
    with tempfile.TemporaryDirectory() as scratch:
        measure(arguments.out or Path(scratch), arguments)


if __name__ == "__main__":
    main()
