import os
import time

import pytest

from mri_permlrcs import InputError
from mri_permlrcs.executors import completed, open_executor


def test_without_jobs_each_task_runs_only_when_its_turn_comes():
    ran = []
    with open_executor() as executor:
        outcomes = completed(executor, lambda item: ran.append(item) or 1 / item, [2, 0, 4])
        assert (next(outcomes)[1].result(), ran) == (0.5, [2])
        assert isinstance(next(outcomes)[1].exception(), ZeroDivisionError)
        assert next(outcomes)[1].result() == 0.25


def test_a_process_that_dies_costs_only_its_own_task():
    with open_executor(jobs=2) as executor:
        death = executor.submit(os._exit, 1)
        others = [executor.submit(os.getpid) for _ in range(6)]
        assert isinstance(death.exception(), ChildProcessError)
        assert os.getpid() not in [future.result() for future in others]


def test_leaving_abandons_unfinished_tasks():
    with pytest.raises(KeyboardInterrupt), open_executor(jobs=2) as executor:
        futures = [executor.submit(time.sleep, 3600) for _ in range(4)]
        raise KeyboardInterrupt
    assert all(future.cancelled() or isinstance(future.exception(), ChildProcessError) for future in futures)


@pytest.mark.parametrize("options", [{"jobs": 0}, {"scheduler": " "}, {"jobs": 2, "scheduler": " "}])
def test_bad_options(options):
    with pytest.raises(InputError), open_executor(**options):
        pass
