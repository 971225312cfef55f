import pickle
from concurrent.futures import ThreadPoolExecutor

from conformal_reg.runtime.memo import Memo, WorkerMemo


def test_a_memo_drops_what_was_wanted_longest_ago():
    memo, made = Memo(2), []
    for key in "abacab":
        assert memo.get(key, lambda key=key: made.append(key) or key.upper()) == key.upper()
    assert made == list("abcb")


def test_the_jobs_of_one_run_share_a_workers_memo_and_no_others_do():
    def sent(memo):
        return pickle.loads(pickle.dumps(memo))

    memo = WorkerMemo(2)
    assert memo.get("key", lambda: "at home") == "at home"
    assert sent(memo).get("key", lambda: "first job") == "first job"
    assert sent(memo).get("key", lambda: "second job") == "first job"
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(sent(memo).get, "key", lambda: "own").result() == "own"
    assert sent(WorkerMemo(2)).get("key", lambda: "another run") == "another run"
