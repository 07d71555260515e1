import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import diffgraph_fast as dg
from tests.engine.job import DIM, LEVELS, other_jobs, run
from tests.exact import relative_error, two_gaussians

ROOT = Path(__file__).parents[2]
JOB = ["-m", "tests.engine.job"]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def arrays(stats):
    return torch.stack([stats.mean_abs, stats.std_abs, stats.mean, stats.floor])


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def test_a_killed_run_resumes_to_the_same_bits(tmp_path):
    assert subprocess.run([sys.executable, *JOB, tmp_path, "2200"], cwd=ROOT).returncode == -signal.SIGKILL
    assert 0 < len(list((tmp_path / "checkpoint").glob("level-*"))) < len(LEVELS)
    resuming, fresh = two_gaussians(DIM), two_gaussians(DIM)
    assert torch.equal(arrays(run(resuming, checkpoint=tmp_path / "checkpoint")), arrays(run(fresh)))
    assert resuming.calls < 0.7 * fresh.calls


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": two_gaussians(DIM, separation=0.4)}, "model"),
        ({"anchors": 6}, "anchors"),
        ({"seed": 1}, "seed"),
        ({"sampler": "probes", "n_trajectories": 30}, "n_trajectories"),
        ({"tolerance": 0.1}, "tolerance"),
        ({"sampler": "euler"}, "sampler"),
        ({"schedule": dg.Schedule.linear(0.001, 0.1, 500)}, "schedule"),
    ],
)
def test_another_runs_checkpoint_is_refused(tmp_path, change, named):
    run(two_gaussians(DIM), checkpoint=tmp_path)
    with pytest.raises(ValueError, match=f"differs in its {named}"):
        run(**{"model": two_gaussians(DIM), **change}, checkpoint=tmp_path)


def test_a_truncated_checkpoint_is_reported(tmp_path):
    run(two_gaussians(DIM), checkpoint=tmp_path)
    path = tmp_path / "level-5.safetensors"
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match=r"level-5.safetensors is truncated.*delete"):
        run(two_gaussians(DIM), checkpoint=tmp_path)


def test_workers_are_used_only_when_asked(monkeypatch):
    with pytest.raises(RuntimeError, match="torchrun"):
        run(two_gaussians(DIM), distributed=True)
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert run(two_gaussians(DIM)).n_anchors == 7
    assert not torch.distributed.is_initialized()


def two_workers(*arguments):
    """Each one's exit code and error output."""
    group = {
        **os.environ,
        **LOOPBACK,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": free_port(),
        "WORLD_SIZE": "2",
    }
    workers = [
        subprocess.Popen(
            [sys.executable, *arguments], cwd=ROOT, env={**group, "RANK": rank}, stderr=subprocess.PIPE
        )
        for rank in "01"
    ]
    try:
        messages = [worker.communicate(timeout=120)[1].decode() for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    return [worker.returncode for worker in workers], messages


# torch's own timeout is cut from 30 minutes to 1 second, and one worker then takes 3 seconds over a call.
SLOW_WORKER = """
import datetime, os, time, torch.distributed.distributed_c10d as c10d, diffgraph_fast as dg
from tests.exact import gaussian
c10d.default_pg_timeout = datetime.timedelta(seconds=1)
exact, delays = gaussian(3), [3.0] * (os.environ["RANK"] == "1")
def model(x, t):
    if len(x) > 20 and delays:
        time.sleep(delays.pop())
    return exact(x, t)
dg.hessian_stats(model, exact.rows(16), levels=[4], distributed=True, check=False)
assert not delays
"""


def test_workers_wait_for_a_slow_level():
    codes, messages = two_workers("-c", SLOW_WORKER)
    assert codes == [0, 0], messages


def test_a_killed_worker_gives_an_error_and_three_workers_then_resume(tmp_path):
    codes, messages = two_workers(*JOB, tmp_path, "900")
    assert codes == [1, -signal.SIGKILL]
    assert "lost contact with another worker" in messages[0]
    assert 0 < len(list((tmp_path / "checkpoint").glob("level-*"))) < len(LEVELS)

    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=3", "--master-addr=127.0.0.1"]
    command = [sys.executable, *torchrun, f"--master-port={free_port()}", *JOB, tmp_path]
    printed = subprocess.check_output(
        command, cwd=ROOT, env={**os.environ, **LOOPBACK}, timeout=240, text=True
    )
    assert printed.count("the workers differ in their seed") == 3
    for name, stats in {"result": run(two_gaussians(DIM)), **other_jobs()}.items():
        for rank in range(3):
            shared = dg.load_stats(tmp_path / f"{name}-{rank}.safetensors")
            assert relative_error(arrays(shared), arrays(stats)) < 1e-6 and shared.n_calls == stats.n_calls
