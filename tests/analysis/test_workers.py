import multiprocessing
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import filterfalse
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from test_resuming import CROPS
from test_study import collection, wait_for

import conformal_reg as cr
from conformal_reg.analysis.runner import workers
from conformal_reg.errors import ignoring


@pytest.mark.slow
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


def study_and_transfer(forms):
    template = cr.Specimen(CROPS[0], [(20, 20), (60, 24), (40, 50)])
    points = cr.transfer([template], CROPS[1:], workers=2).points[0] - template.landmarks
    return cr.study(forms[0], workers=2).scores, points, multiprocessing.current_process().daemon


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_collections_inside_a_data_loaders_worker():
    forms = [record.points for record in collection(5)[0]]
    loader = torch.utils.data.DataLoader([forms], num_workers=1, collate_fn=study_and_transfer)
    ((scores, shift, daemon),) = loader
    assert daemon
    np.testing.assert_array_equal(scores, cr.study(forms).scores)
    np.testing.assert_allclose(shift, [(-5, -3)] * 3, atol=0.5)


@pytest.mark.parametrize(("platform", "most"), [("win32", 61), ("darwin", 100)])
@pytest.mark.parametrize("wanted", [100, None])
def test_windows_gets_no_more_workers_than_it_allows(monkeypatch, platform, most, wanted):
    monkeypatch.setattr(workers, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(workers, "os", SimpleNamespace(cpu_count=lambda: 100))
    with workers.working(None, wanted, 1000, [], False) as pool:  # none starts before a job
        assert pool.executor._max_workers == most


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_workers_end_when_their_parent_is_killed(tmp_path, method):
    (tmp_path / "script.py").write_text(
        "import multiprocessing, time\n"
        "from conformal_reg.analysis.runner.workers import working\n"
        f"context = multiprocessing.get_context({method!r})\n"
        "multiprocessing.get_context = lambda method: context\n"
        "with working(None, 2, 2, [], False) as pool:\n"
        "    for _ in pool.run(time.sleep, [(0, (0,)), (1, (600,)), (2, (600,))]):\n"
        "        print(*(child.pid for child in multiprocessing.active_children()), flush=True)\n"
    )
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE
    ) as parent:
        children = [psutil.Process(int(number)) for number in parent.stdout.readline().split()]
        parent.kill()

    def ended(child):
        with suppress(psutil.NoSuchProcess):
            return child.status() == psutil.STATUS_ZOMBIE
        return True

    try:
        assert len(children) == 2
        wait_for(lambda: all(map(ended, children)))
    finally:
        for child in filterfalse(ended, children):
            child.kill()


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


@pytest.mark.slow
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


def test_nothing_is_forked_once_a_device_is_in_use(monkeypatch):
    with workers.working(None, 2, 2, [None, torch.device("meta")], False) as pool:
        assert pool.executor is None
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    with workers.working(None, 2, 2, [], False) as pool:
        assert pool.executor._mp_context.get_start_method() == "spawn"
