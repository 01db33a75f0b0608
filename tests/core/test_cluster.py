"""A real Dask scheduler and workers on loopback, started by the commands in the manual."""

import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

import bncredit
from bncredit import workers
from bncredit._core import cluster as client_side
from bncredit._core.tasks import map_tasks
from bncredit._core.warnings import collect_warnings, warn
from bncredit.errors import DataWarning, InputError
from tests.losses import plain

distributed = pytest.importorskip("distributed")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bncredit.errors.BncreditWarning"),
]

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "clusters.md").read_text(encoding="utf-8")
ADDRESS = "tcp://127.0.0.1:8786"  # the manual's; each test's scheduler picks a free port


def documented(start):
    return [line for line in PAGE.splitlines() if line.startswith(start)]


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return found


@contextmanager
def started(command, folder, announcement):
    """Yield a `dask` process and the address that it announces in its log."""
    log = folder / f"{time.monotonic_ns()}.log"
    variables = os.environ | {"PYTHONPATH": str(ROOT), "DASK_TEMPORARY_DIRECTORY": str(folder)}
    with log.open("w") as file:
        arguments = [sys.executable, "-m", *shlex.split(command)]
        process = subprocess.Popen(arguments, cwd=folder, env=variables, stderr=file)

    def announced():
        assert process.poll() is None, log.read_text()
        return re.search(rf"{announcement}:\s+(tcp://\S+)\n", log.read_text())

    try:
        yield process, wait_for(announced).group(1)
    finally:
        process.kill()
        process.wait()


class Cluster:
    def __init__(self, stack, folder):
        self.stack, self.folder, self.workers = stack, folder, {}
        [command] = documented("dask scheduler ")
        running = started(command.replace("8786", "0"), folder, "Scheduler at")
        self.scheduler, self.address = stack.enter_context(running)
        self.client = stack.enter_context(distributed.Client(self.address, set_as_default=False))

    def staff(self, count):
        [command] = documented("dask worker ")
        while len(self.workers) < count:
            running = started(command.replace(ADDRESS, self.address), self.folder, "worker at")
            process, address = self.stack.enter_context(running)
            self.workers[address] = process
        wait_for(lambda: set(self.client.nthreads()) == set(self.workers))

    def busy(self):
        """The workers that run a task or hold its result."""
        keys = self.client.processing(), self.client.has_what()
        return [address for address in self.workers if any(own.get(address) for own in keys)]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        own = Cluster(stack, tmp_path_factory.mktemp("dask"))
        own.staff(2)
        yield own


def test_the_manuals_commands_listen_on_loopback_only(cluster):
    import psutil

    for process in (cluster.scheduler, *cluster.workers.values()):
        sockets = psutil.Process(process.pid).net_connections()
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}


def test_a_run_with_its_cascade_gives_what_threads_do(cluster, quick_run):
    options = {"estimators": "regime-network", "refits": 3, "importance_sampling": 0.15}
    local = quick_run(**options, defaults="Brillig Bank")
    with workers(scheduler=cluster.client):
        remote = quick_run(**options, defaults="Brillig Bank")
    assert remote.risk.equals(local.risk) and remote.cascade.links.equals(local.cascade.links)


def test_the_manuals_examples_write_what_threads_do(cluster, cli, examples, tmp_path, monkeypatch):
    shutil.copytree(examples, tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    commands = [line for line in documented("bncredit ") if ADDRESS in line]
    assert len(commands) == 3
    for line in commands:
        written = []
        for where in (f"--scheduler {cluster.address}", "--jobs 1"):
            arguments = shlex.split(line.replace(f"--scheduler {ADDRESS}", where))[1:]
            cli(*arguments)
            written.append(Path(arguments[-1]).read_bytes())
        assert written[0] == written[1]
    [snippet] = re.findall(r"```python\n(.*?)```", PAGE, re.S)
    exec(snippet.replace(ADDRESS, cluster.address), {})


def scenarios(_):
    options = {"importance_sampling": True, "lgd_concentration": 3, "dof": 6, "seed": 4}
    result = bncredit.simulate(*plain.mixed_book(20, 3), scenarios=200_000, **options)
    return result.risk, result.default_rates, result.contributions().issuers


def replicates(examples):
    return [bncredit.learn(examples / "spreads.csv", replicates=600, seed=4).edges]


def grid(examples):
    return [bncredit.experiment(examples / "spreads.csv", replicates=20, seed=4).table]


@pytest.mark.parametrize(
    ("job", "lost_at"),
    [(scenarios, 13), (replicates, 1), (grid, 1)],
    ids=["losses", "learn", "grid"],
)
def test_a_seed_gives_one_result_even_if_a_worker_is_killed(
    job, lost_at, cluster, examples, monkeypatch
):
    cluster.staff(2)
    results = []
    for where in ({"jobs": 1}, {"jobs": 2}, {"scheduler": cluster.client}):
        with workers(**where):
            results.append(job(examples))
    fetch, fetched = client_side._result, []

    def fetch_or_kill(client, future, patience):
        """Kill the newer busy worker once some results are in and others are under way."""
        if len(fetched) == lost_at:
            cluster.workers.pop(wait_for(cluster.busy)[-1]).kill()
        fetched.append(future.key)
        return fetch(client, future, patience)

    monkeypatch.setattr(client_side, "_result", fetch_or_kill)
    with workers(scheduler=cluster.address):
        results.append(job(examples))
    assert len(cluster.workers) == 1 and len(fetched) > lost_at + 1
    for result in results[1:]:
        assert all(a.equals(b) for a, b in zip(results[0], result, strict=True))


def test_a_mechanism_of_ones_own_travels_with_the_work(cluster):
    class Coin:
        def calibrate(self, model):
            return lambda block: block.defaults | (block.generator().random((len(block), 1)) < 0.01)

    arguments = plain.one_factor_book(), None, {"coin": Coin()}
    with workers(scheduler=cluster.client):
        remote = bncredit.simulate(*arguments, scenarios=300_000)
    wait_for(lambda: not cluster.busy())
    assert remote.risk.equals(bncredit.simulate(*arguments, scenarios=300_000).risk)


def test_warnings_and_errors_come_back(cluster, monkeypatch):
    def work(task):
        warn(DataWarning("a gap"))
        if task == 2:
            raise InputError("task 2 is bad")

    lock = threading.Lock()
    with workers(scheduler=cluster.client), collect_warnings(forward=False) as found:
        with pytest.raises(InputError, match="task 2 is bad"):
            list(map_tasks(work, range(3), "Errors"))
        with pytest.raises(InputError, match="must pickle to reach a cluster"):
            list(map_tasks(lambda _: lock.locked(), range(3), "Locks"))
        monkeypatch.setattr(client_side, "__version__", "99.0")
        with pytest.raises(InputError, match="workers must have bncredit 99.0; one has"):
            list(map_tasks(abs, range(3), "Versions"))
    assert [str(warning) for warning in found] == ["a gap"]


def test_ctrl_c_leaves_no_work_on_the_cluster(cluster):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), workers(scheduler=cluster.client):
            for _ in map_tasks(time.sleep, [0.05] * 100_000, "Sleeping"):
                signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)
    wait_for(lambda: not cluster.busy())
    assert cluster.client.status == "running"


def test_no_workers_and_a_lost_scheduler_are_errors_not_hangs(tmp_path, monkeypatch):
    with ExitStack() as stack:
        empty = Cluster(stack, tmp_path)
        with workers(scheduler=empty.client):
            with monkeypatch.context() as patch, pytest.raises(InputError, match="no workers"):
                patch.setattr(client_side, "NO_WORKER_SECONDS", 0.1)
                list(map_tasks(abs, range(3), "Waiting"))
            threading.Timer(0.3, empty.client.close).start()
            with pytest.raises(InputError, match="connection to the Dask scheduler is closed"):
                list(map_tasks(abs, range(3), "Waiting"))


def test_a_command_waits_as_long_as_asked_for_a_first_worker(cli, examples, tmp_path, monkeypatch):
    monkeypatch.setattr(client_side, "_NOTICE_SECONDS", 0)
    command = "simulate", examples / "portfolio.csv", "--scenarios", 2000
    with ExitStack() as stack:
        empty = Cluster(stack, tmp_path)
        remote = *command, "--scheduler", empty.address
        refusal = cli(*remote, "--worker-wait", 0.3, status=2).err
        assert "no workers for 0.3 s" in refusal and "a longer --worker-wait" in refusal
        late = threading.Timer(1.5, empty.staff, [1])
        late.start()
        shown = cli(*remote)
        late.join()
    assert shown.err.count("Waiting up to 3600 s") == 1 and shown.out == cli(*command).out
    assert "--worker-wait must be at least 0" in cli(*command, "--worker-wait", -1, status=2).err


def test_an_adaptive_cluster_grows_from_nothing(tmp_path):
    def work(task):
        time.sleep(0.1)
        return task, distributed.get_worker().address

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    options |= {"protocol": "tcp", "threads_per_worker": 1, "local_directory": tmp_path}
    with distributed.LocalCluster(n_workers=0, **options) as local:
        local.adapt(minimum=0, maximum=4, interval="100ms")
        used = set()
        with workers(scheduler=local.scheduler_address):
            for number, (task, worker) in enumerate(map_tasks(work, range(300), "Growing")):
                assert task == number
                used.add(worker)
                if len(used) == 4:
                    break
    assert len(used) == 4


def test_large_results_keep_the_queue_short(cluster, monkeypatch):
    monkeypatch.setattr(client_side, "_BYTES_PER_THREAD", 1_000_000)
    with workers(scheduler=cluster.client):
        for sizes, low, high in (([100_000] * 60, 8, 20), ([10] * 150, 100, 150)):
            held = [len(cluster.client.futures) for _ in map_tasks(bytes, sizes, "Queueing")]
            assert low <= max(held) <= high


def test_a_scheduler_that_is_not_there(cli, examples, monkeypatch):
    monkeypatch.setattr(client_side, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        shown = cli("simulate", examples / "portfolio.csv", "--scheduler", address, status=2)
    assert f"cannot reach a Dask scheduler at '{address}'" in shown.err
    for bad, message in ((" ", "got a blank"), (8786, "an address or a distributed.Client")):
        with pytest.raises(InputError, match=message), workers(scheduler=bad):
            pass
