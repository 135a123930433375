import importlib
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from distributed import Client, Future, LocalCluster
from processes import FRESH, run_dask_worker

import torchpolar as tp
from torchpolar.simulation import read_results
from torchpolar.simulation.engine.runner import Runner


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A real scheduler and two worker processes, which nothing restarts."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    listener = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, scheduler_kwargs=listener, **options) as local:
        flags = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard", "--no-nanny"]
        flags += ["--nthreads=1", f"--local-directory={tmp_path_factory.mktemp('dask')}"]
        arguments = [local.scheduler_address, *flags]
        workers = [FRESH.Process(target=run_dask_worker, args=[arguments]) for _ in range(2)]
        for worker in workers:
            worker.start()
        try:
            with Client(local, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=120)
                yield client, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.join()


def test_an_address_gives_the_local_counts(run, cluster):
    client, _ = cluster
    limits = {"max_errors": 700, "max_frames": 10**9}
    assert run(cluster=client.scheduler.address, **limits) == run(**limits)
    left = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert not any(name.startswith("torchpolar") for names in left.values() for name in names)


@pytest.mark.filterwarnings("ignore:the estimate at")
def test_rare_errors_are_estimated_as_in_this_process(cluster):
    lattice = tp.barnes_wall(4)
    options = {"noise": [0.25, 0.2], "precision": 0.2, "max_replicates": 2}

    plain = tp.MultistageDecoder(lattice)

    def decoder(y, sigma):  # as it uses σ, a worker must also say that the points need a run each
        return plain(y + sigma / 10, sigma)

    found = tp.simulate_rare(lattice, decoder, cluster=cluster[0], **options)
    assert found == tp.simulate_rare(lattice, decoder, **options)
    assert found[0].error_rate > found[1].error_rate > 0


def test_a_decoders_error_reaches_the_caller(run, cluster):
    with pytest.raises(ValueError, match="must return shape"):
        run(lambda y, sigma: y[0], cluster=cluster[0])


def test_a_worker_with_an_older_copy_of_the_users_module_is_refused(run, cluster, tmp_path, monkeypatch):
    client, file, folder = cluster[0], tmp_path / "edited.py", str(tmp_path)
    file.write_text("GAIN = 1.0\ndef decode(y, sigma, most=100): return (GAIN * y).clamp(max=most).round()")
    monkeypatch.syspath_prepend(folder)
    client.run(lambda: sys.path.append(folder) or importlib.import_module("edited").GAIN)
    edited = importlib.import_module("edited")
    assert run(edited.decode, cluster=client, max_frames=50) == run(edited.decode, max_frames=50)
    for text in (
        "GAIN = 1.25\ndef decode(y, sigma, most=100): return (GAIN * y).clamp(max=most).round()",
        "GAIN = 1.0\ndef decode(y, sigma, most=200): return (GAIN * y).clamp(max=most).round()",
        "GAIN = 1.0\ndef decode(y, sigma): return (GAIN * y).floor()",
    ):
        exec(compile(text, file, "exec"), vars(edited))  # as a reload does
        with pytest.raises(ValueError, match=r"a worker holds another version of edited\.decode"):
            run(edited.decode, cluster=client, max_frames=50)


def test_so_is_one_whose_environment_makes_the_decoder_behave_differently(run, cluster, monkeypatch):
    def decode(y, sigma):
        return (y * float(os.environ.get("GAIN", 1))).round()

    monkeypatch.setenv("GAIN", "0.9")
    with pytest.raises(ValueError, match="a worker's copy of the decoder or channel behaves differently"):
        run(decode, cluster=cluster[0], max_frames=50)


def test_a_worker_names_the_task_for_a_client_without_the_device(run, cluster, monkeypatch):
    expected = run(lambda y, sigma: y.round(), max_frames=50)
    monkeypatch.setattr(Runner, "has_device", False)
    assert run(lambda y, sigma: y.round(), cluster=cluster[0], max_frames=50).task == expected.task


def test_a_signal_code_a_link_and_counts_run_on_the_workers(cluster):
    class Uncoded(tp.simulation.Link):
        def draw(self, point, count, generator):
            bits = torch.randint(2, (count, 3), generator=generator)
            return bits, point.channel(1.0 - 2 * bits, generator), point.noise

    options = {"snr_db": 5, "max_errors": 900, "counts": lambda sent, _: {"third": sent.sum(1) / 3}}
    for source in tp.SignalCode(lambda bits: 1 - 2 * bits, 3), Uncoded(3, 3, power=1):
        here, there = (
            tp.simulate(source, lambda y, s: y < 0, cluster=c, **options)[0] for c in (None, cluster[0])
        )
        assert (there, there.counts) == (here, here.counts)


@pytest.mark.parametrize(
    "step", ["register_plugin", "nthreads", "unregister_worker_plugin", "observe", "fetch"]
)
@pytest.mark.filterwarnings("ignore:the time limit is too short")
def test_no_wait_outlasts_the_time_limit(run, cluster, monkeypatch, tmp_path, step):
    release = threading.Event()
    monkeypatch.setattr("torchpolar.simulation.engine.cluster._LEAVING_SECONDS", 0.1)
    if step in ("observe", "fetch"):
        monkeypatch.setattr(Runner, "has_device", step == "fetch")
        monkeypatch.setattr(Future, "result", lambda *_: release.wait(60))
    else:
        monkeypatch.setattr(cluster[0], step, lambda *_, **__: release.wait(60))
    options = {"max_frames": 10**12, "time_limit": 2 if step == "fetch" else 0.3, "out": tmp_path / "a.csv"}
    try:
        assert run(lambda y, sigma: y.round(), cluster=cluster[0], **options).status in (
            "time_limit",
            "skipped",
        )
    finally:
        release.set()


def test_a_worker_killed_in_the_middle_of_a_job_changes_no_count(run, decoder, cluster, tmp_path):
    client, workers = cluster
    victim, out, busy = workers[0].pid, tmp_path / "results.csv", tmp_path / "busy"

    def stalling(y, sigma):
        if os.getpid() == victim and out.stat().st_size:
            busy.touch()
            time.sleep(600)
        time.sleep(0.01)
        return decoder(y, sigma)

    with ThreadPoolExecutor(1) as background:
        running = background.submit(run, stalling, cluster=client, out=out, max_frames=400_000)
        while not busy.exists() and not running.done():
            time.sleep(0.01)
        workers[0].kill()
        result, expected = running.result(), run(max_frames=400_000)
    assert busy.exists()
    for each in (result, *read_results(out)):
        assert (each.frames, each.level_errors) == (expected.frames, expected.level_errors)
        assert each.symbol_errors == expected.symbol_errors


def test_anything_else_as_a_cluster_is_refused(run):
    with pytest.raises(TypeError, match="scheduler's address or a Dask Client, got 8786"):
        run(cluster=8786)
