"""The scheduling policy, on a virtual clock."""

from dataclasses import dataclass
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.farm.tasks import Recorder, Segment, item
from tests.farm.virtual import VirtualPool, slots, worker
from vinbatch.farm.failures import Failure
from vinbatch.job.records import ItemResult
from vinbatch.pipeline.task import ItemWork, TaskBatch

CRASH = Failure("transient", "it crashed")
NO_MEMORY = Failure("device", "the GPU is out of memory")


@dataclass(frozen=True, kw_only=True)
class Stitch(Segment):
    kind = "stitch"


def segments(*costs, first=0):
    return [Segment(segment=n, first_frame=10 * n, cost=cost) for n, cost in enumerate(costs, first)]


def started(pool):
    return [run.attempt.task.segment for run in pool.runs]


def test_earlier_items_go_first_and_within_them_the_longest():
    results = []
    items = [item("a", segments(1, 5, 3), results=results), item("b", segments(9, 20, first=3))]
    pool = VirtualPool(items, slots(2))
    assert [result.input for result in pool.run()] == ["a", "b"]
    assert started(pool) == [1, 2, 0, 4, 3]
    assert results == [0, 1, 2]


def test_an_item_is_stitched_while_the_next_is_repaired():
    items = [item("a", segments(4, 4), [Stitch(cost=4)]), item("b", segments(4, 4, 4))]
    pool = VirtualPool(items, slots(2))
    pool.run()
    assert pool.efficiency == 1


def test_the_first_reel_finishes_before_later_ones_are_opened():
    opened, opened_at_first_end = [], []

    def steps(number):
        opened.append(number)
        result = yield from item(str(number), segments(2, 1, 1), [Stitch(cost=1)]).steps()
        if number == 0:
            opened_at_first_end.extend(opened)
        return result

    items = [ItemWork(str(number), "", lambda number=number: steps(number)) for number in range(1000)]
    assert {result.status for result in VirtualPool(items, slots(4)).run()} == {"done"}
    assert 0 < len(opened_at_first_end) <= 8


def test_short_tasks_do_not_wait_for_the_driver():
    pool = VirtualPool([item("a", segments(*[0.01] * 1000))], slots(4), latency=0.01)
    pool.run()
    assert pool.efficiency > 0.95


def test_nothing_is_queued_behind_a_long_task():
    pool = VirtualPool([item("a", segments(10, *[1] * 10))], slots(2))
    pool.run()
    assert pool.now == 10


def test_nothing_is_queued_behind_a_task_that_overruns():
    slow = Segment(cost=0.01)
    items = [item("a", [slow]), item("b", segments(1), segments(*[0.01] * 20, first=1))]
    pool = VirtualPool(items, slots(2), seconds=lambda task: 100 if task is slow else task.cost)
    pool.run()
    assert pool.now == 100


@pytest.mark.parametrize(("tasks", "threads"), [(1, [8]), (2, [4, 4]), (3, [2, 3, 3])])
def test_a_short_backlog_gets_the_idle_cores(tasks, threads):
    pool = VirtualPool([item("a", segments(*[1] * tasks))], slots(8))
    pool.run()
    assert sorted(run.attempt.threads for run in pool.runs) == threads


def test_every_task_of_the_last_round_can_use_a_core_that_falls_idle():
    pool = VirtualPool([item("a", segments(9, 8, 7, 6))], slots(2))
    pool.run()
    assert [run.attempt.threads for run in pool.runs] == [1, 1, 2, 2]


def test_a_long_backlog_gets_one_core_a_task_and_no_task_gets_another_nodes():
    workers = [worker(number, node=f"node{number // 2}") for number in range(8)]
    pool = VirtualPool([item("a", segments(*[1] * 40), [Stitch()])], workers)
    pool.run()
    assert {run.attempt.threads for run in pool.runs[:32]} == {1}
    assert pool.runs[-1].attempt.threads == 2


def test_gpu_workers_repair_and_cpu_workers_do_the_rest():
    pool = VirtualPool(
        [item("a", segments(1), [Stitch()], segments(1, 1))], [worker("c"), worker("g", gpu="0")]
    )
    pool.run()
    assert [run.worker.place.worker for run in pool.runs] == ["g", "c", "g", "c"]


def test_a_segment_that_always_fails_fails_its_own_item_after_the_retries():
    items = [item("a.mov", segments(1, 50), [Stitch()]), item("b.mov", segments(1, first=2))]
    pool = VirtualPool(
        items, slots(2), retries=2, failure=lambda attempt, _: CRASH if attempt.task.segment == 0 else None
    )
    failed, done = pool.run()
    assert (failed.status, done.status) == ("failed", "done")
    assert failed.error == "a.mov: segment 0 (frames 0-9) failed 3 times: it crashed"
    attempts = [(record.segment, record.attempt, record.outcome) for record in pool.progress.attempts]
    assert attempts == [(0, 1, "failed"), (0, 2, "failed"), (0, 3, "failed"), (2, 1, "done"), (1, 1, "done")]


@pytest.mark.parametrize(("kind", "status"), [("refused", "refused"), ("permanent", "failed")])
def test_a_lasting_fault_is_not_retried_and_ends_its_items_waiting_tasks(kind, status):
    pool = VirtualPool([item("a", segments(3, 2, 1))], slots(1), failure=lambda *_: Failure(kind, "bad mask"))
    (result,) = pool.run()
    assert (result.status, len(pool.runs)) == (status, 1)
    assert "bad mask" in result.error


@pytest.mark.parametrize("outage", [1, 30, 60])
def test_a_storage_outage_of_up_to_a_minute_fails_no_item(outage):
    def failure(*_):
        return Failure("storage", "stale handle") if 3 < pool.now < 3 + outage else None

    pool = VirtualPool([item(str(n), segments(0.5, 0.5)) for n in range(50)], slots(4), failure=failure)
    assert {result.status for result in pool.run()} == {"done"}
    assert 0 < sum(record.outcome == "failed" for record in pool.progress.attempts) < 40


def test_storage_that_stays_away_fails_the_item_and_drops_its_pausing_tasks():
    pool = VirtualPool([item("a", segments(1, 9))], slots(2), failure=lambda *_: Failure("storage", "stale"))
    assert "failed 4 times: stale" in pool.run()[0].error
    assert not pool.scheduler.needs_workers


def test_a_retry_has_its_worker_to_itself():
    def failure(attempt, _):
        return CRASH if (attempt.task.segment, attempt.number) == (3, 1) else None

    pool = VirtualPool([item("a", segments(*[0.01] * 100))], slots(2), latency=0.01, failure=failure)
    pool.run()
    (retry,) = (run for run in pool.runs if run.attempt.number == 2)
    there = [run for run in pool.runs if run.worker is retry.worker]
    assert all(later.start > run.end for run, later in pairwise(there) if retry in (run, later))
    assert pool.runs.index(retry) < 30


def test_a_node_that_fails_everything_does_not_use_up_the_retries():
    workers = [worker("a", node="broken"), worker("b", node="broken"), worker("c", node="sound")]
    items = [item("a", segments(*[1] * 9))]
    pool = VirtualPool(
        items, workers, retries=1, failure=lambda _, at: CRASH if at.node == "broken" else None
    )
    assert pool.run()[0].status == "done"


def test_the_frames_of_an_item_finished_before_count_as_reused():
    def steps():
        yield from ()
        return ItemResult("a", "", "done", frames=7, reused_frames=7)

    observer = Recorder()
    VirtualPool([ItemWork("a", "", steps)], [], observer=observer).run()
    assert observer.counts == [(7, 7)]


def on_first_gpu(attempt, worker):
    return NO_MEMORY if worker.gpu == "0" and not attempt.on_cpu else None


@pytest.mark.parametrize("backend", ["auto", "gpu"])
def test_a_failed_gpu_sends_the_segment_elsewhere_with_a_warning(backend):
    workers, observer = [worker("a", gpu="0"), worker("b", gpu="0"), worker("c", gpu="1")], Recorder()
    pool = VirtualPool(
        [item("a", segments(1))], workers, failure=on_first_gpu, observer=observer, backend=backend
    )
    assert pool.run()[0].status == "done"
    assert [(run.worker.gpu, run.attempt.on_cpu) for run in pool.runs] == [("0", False), ("1", False)]
    assert ["out of memory" in warning for warning in observer.warnings] == [True]


@pytest.mark.parametrize(("backend", "status"), [("auto", "done"), ("gpu", "failed")])
def test_only_auto_falls_back_to_the_cpu(backend, status):
    items = [item("a", segments(1))]
    pool = VirtualPool(items, [worker("a", gpu="0")], failure=on_first_gpu, backend=backend, retries=0)
    assert pool.run()[0].status == status


def test_stopping_finishes_what_runs_and_starts_nothing():
    pool = VirtualPool([item("a", segments(3, 2, 1, 1)), item("b", segments(1))], slots(2))
    pool.scheduler.step(pool)
    pool.scheduler.stopping = True
    assert [result.status for result in pool.run()] == ["interrupted"] * 2
    assert [record.outcome for record in pool.progress.attempts] == ["done"] * 2


def test_the_demand_is_the_backlog_and_the_memory_of_open_items():
    items = [item("a", [Segment(memory=800, cost=1)] * 3), item("b", [Segment(memory=100, cost=1)] * 2)]
    pool = VirtualPool(items, slots(1))
    pool.run()
    assert [(d.tasks, d.memory) for d in pool.demands] == [(4, 800), (3, 800), (2, 800), (2, 100), (1, 100)]


tasks = st.tuples(st.sampled_from([0.01, 1, 7]), st.integers(0, 3))  # cost, and attempts that fail


@given(st.lists(st.lists(st.lists(tasks, max_size=9), max_size=3), max_size=5), st.integers(1, 4))
def test_every_task_is_done_once_or_its_item_fails(job, workers):
    def batch(described):
        return TaskBatch([Segment(cost=cost, segment=failures) for cost, failures in described], reused=5)

    items, observer = [item(str(n), *map(batch, batches)) for n, batches in enumerate(job)], Recorder()
    pool = VirtualPool(
        items,
        slots(workers),
        failure=lambda attempt, _: CRASH if attempt.number <= attempt.task.segment else None,
        observer=observer,
        retries=2,
    )
    results = pool.run()
    assert len(pool.progress.attempts) == len(pool.runs)
    for number, (batches, result) in enumerate(zip(job, results, strict=True)):
        failures = [failures for described in batches for _, failures in described]
        done = sum(r.item == str(number) and r.outcome == "done" for r in pool.progress.attempts)
        assert result.status == ("failed" if 3 in failures else "done")
        assert done == len(failures) or (result.status == "failed" and done < len(failures))
    assert all(0 <= done <= total for done, total in observer.counts)
    progress = pool.progress.snapshot()
    repaired = 10 * sum(record.outcome == "done" for record in pool.progress.attempts)
    assert progress.frames_done == progress.frames_planned == repaired + progress.frames_reused


def test_with_node_affinity_an_item_stays_on_its_node_until_no_new_item_is_left():
    def reel(number):
        return item(str(number), segments(1), segments(*[2 + number] * 6), [Stitch(cost=1)])

    workers = [worker(number, node=str(number // 2)) for number in range(4)]
    pool = VirtualPool([reel(number) for number in range(8)], workers, node_affinity=True)
    assert {result.status for result in pool.run()} == {"done"}
    places = {(attempt.item, attempt.place.host) for attempt in pool.progress.attempts}
    assert len(places) <= 8 + 2
    assert pool.efficiency > 0.9

    alone = VirtualPool([item("a", segments(*[1] * 8))], workers, node_affinity=True)
    alone.run()
    assert alone.efficiency == 1
