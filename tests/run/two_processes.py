"""Run `minimize` in two processes joined by `jax.distributed`. `test_processes.py` starts this.

It must be in network and UTS namespaces of its own, since JAX's CPU collectives bind to the host's
name. Each process works in a folder of its own, as if the hosts shared no disk.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

from tests.isolation import set_up_loopback


def launch():
    set_up_loopback()
    children = []
    try:
        for rank in "01":
            Path(rank).mkdir()
            with Path(rank, "stderr").open("w") as stderr:
                command = [sys.executable, __file__, rank]
                children.append(subprocess.Popen(command, cwd=rank, stderr=stderr))
        sys.exit(any(child.wait(timeout=400) for child in children))
    finally:
        for child in children:
            child.kill()


def work(rank):
    import jax

    import gfoi_jax as gfoi

    jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize("localhost:9000", 2, rank, cluster_detection_method="deactivate")
    mesh = jax.make_mesh((2,), ("hosts",))

    def loss(x):
        return abs(x - 0.3).sum()

    def solve(mesh, **options):
        result = gfoi.minimize(loss, [1, 2], family=gfoi.Gaussian(), mesh=mesh, **options)
        return [result.nit, *result.restarts.x.ravel().tolist(), *result.mean.tolist()]

    def slow_on_one(result):
        time.sleep(0.1 * rank)
        return rank == 1 and result.nit == 20

    saving = {"checkpoint": "run.checkpoint", "progress": True, "num_restarts": 3}
    solve(mesh, num_steps=12, **saving)
    outcomes = {
        "resumed": solve(mesh, num_steps=25, **saving),
        "stopped": solve(mesh, num_steps=99, callback=slow_on_one),
    }
    # Half of the references each.
    if rank:
        outcomes["stopped, alone"] = solve(None, num_steps=20)
    else:
        outcomes["resumed, alone"] = solve(None, num_steps=25, num_restarts=3)
    Path("outcomes.json").write_text(json.dumps(outcomes))
    jax.distributed.shutdown()


if __name__ == "__main__":
    work(int(sys.argv[1])) if sys.argv[1:] else launch()
