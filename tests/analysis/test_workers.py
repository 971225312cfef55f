import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from test_study import collection, wait_for

import conformal_reg as cr
from conformal_reg.errors import ignoring


def test_a_script_with_no_main_guard_where_processes_are_spawned(tmp_path):
    (tmp_path / "script.py").write_text(
        "import multiprocessing, conformal_reg as cr\n"
        "spawn = multiprocessing.get_context('spawn')\n"
        "multiprocessing.get_context = lambda method: spawn\n"
        "print('started')\n"
        "print(len(cr.study([[(0, 0), (1, 0), (0, t)] for t in (1, 2, 3)], workers=2).names))\n"
    )
    printed = subprocess.check_output(
        [sys.executable, tmp_path / "script.py"], text=True, timeout=120
    )
    assert printed.split() == ["started", "3"]


def test_threads_that_overlap_leave_no_filter_behind():
    before, first, second = list(warnings.filters), ignoring(), ignoring()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    with pytest.MonkeyPatch.context() as patch:
        shown = []
        patch.setattr(warnings, "showwarning", lambda *given: shown.append(given))
        warnings.warn("still ignored", stacklevel=1)
    second.__exit__(None, None, None)
    assert (shown, warnings.filters) == ([], before)


def test_tensors_that_need_gradients_go_to_workers():
    forms = [record.points for record in collection(5)[0]]
    tensors = [cr.Specimen(landmarks=torch.tensor(form, requires_grad=True) * 1) for form in forms]
    np.testing.assert_array_equal(cr.study(tensors, workers=2).scores, cr.study(forms).scores)


def test_the_distances_are_spread_over_the_executor():
    class Counting(ThreadPoolExecutor):
        jobs = 0

        def submit(self, *arguments):
            self.jobs += 1
            return super().submit(*arguments)

    records = collection(70)[0]
    with Counting(2) as with_them, Counting(2) as without:
        cr.study(records, executor=with_them)
        cr.study(records, executor=without, distances=False)
    assert with_them.jobs - without.jobs > 1


@pytest.mark.filterwarnings("ignore")
def test_a_cluster_that_closes_midway(tmp_path, command):
    distributed = pytest.importorskip("distributed")
    cr.write_landmarks(tmp_path / "all.csv", collection(900)[0])
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **options) as cluster:

        def close():
            wait_for(lambda: any(tmp_path.glob("out/registrations/s*")))
            cluster.close()

        closer = threading.Thread(target=close)
        closer.start()
        arguments = "study", tmp_path / "all.csv", "-o", tmp_path / "out"
        code, printed = command(*arguments, "--scheduler", cluster.scheduler_address)
        closer.join()
    assert (code, "Traceback" in printed) == (1, False)
    assert "closed before the work was done" in printed
    assert "Run the same command again" in printed
