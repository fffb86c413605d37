"""The global generators are lent to one thread at a time, and handed back on every device."""

import contextlib
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

import relay_agents
from relay_agents.cli import main
from relay_gym import simulate
from relay_gym.policies.generators import borrowed_generators

ID = "RelayFixed-v0"
SAVED = Path(__file__).parent / "data" / "agent_v1"


class Cuda:
    """Two devices, played by generators of the CPU behind PyTorch's own seeding functions."""

    def __init__(self, patch):
        self.generators, self._patch = (torch.Generator(), torch.Generator()), patch
        patch.setattr(torch.cuda, "_initialized", False)
        patch.setattr(torch.cuda, "_lazy_seed_tracker", type(torch.cuda._lazy_seed_tracker)())
        patch.setattr(torch.cuda, "default_generators", self.generators)
        patch.setattr(torch.cuda.random, "device_count", lambda: 2)
        patch.setattr(torch.cuda.random, "_lazy_init", self.start)

    def start(self):
        if not torch.cuda.is_initialized():
            self._patch.setattr(torch.cuda, "_initialized", True)
            for seed, _ in filter(None, torch.cuda._lazy_seed_tracker.get_calls()):
                seed()

    def draw(self, count=4):
        self.start()
        return torch.rand(count, generator=self.generators[1]).numpy()

    def coin(self, seen):
        return (self.draw(len(seen)) < 0.5) * 1


def first_draws(seed):
    return torch.rand(4, generator=torch.Generator().manual_seed(seed)).tolist()


@pytest.fixture
def cuda(monkeypatch):
    # The optimiser asks a started device whether it records a graph.
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    return Cuda(monkeypatch)


def watch():
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["watch", str(SAVED), "--slots", "2", "--json"])


def coin(seen):
    return (torch.rand(len(seen)).numpy() + np.random.random(len(seen)) < 1) * 1  # noqa: NPY002


@pytest.mark.parametrize("started", [True, False])
@pytest.mark.parametrize("work", ["train", "load_zip", "simulate", "watch"])
def test_the_callers_cuda_keeps_its_seed_and_is_not_started(
    work, started, cuda, train_tiny, tmp_path
):
    model = relay_agents.load(SAVED).sb3_model
    model.seed = 3  # SB3 seeds every device with it on loading
    model.save(tmp_path / "model.zip")
    torch.cuda.manual_seed_all(77)
    if started:
        cuda.start()
    {
        "train": lambda: train_tiny(ID),
        "load_zip": lambda: relay_agents.load_zip(tmp_path / "model.zip"),
        "simulate": lambda: simulate(coin, ID, 64),
        "watch": watch,
    }[work]()
    assert torch.cuda.is_initialized() == started
    assert cuda.draw().tolist() == first_draws(77)


def test_the_seed_of_a_simulation_fixes_what_a_policy_draws_on_cuda(cuda):
    results = []
    for callers in (1, 2):  # the policy itself starts the device in the first
        torch.cuda.manual_seed_all(callers)
        results.append(simulate(cuda.coin, ID, 200, seed=5))
        assert cuda.draw().tolist() == first_draws(callers)
    assert results[0] == results[1]


def test_apples_generator_is_handed_back_too(monkeypatch):
    generator = torch.Generator().manual_seed(77)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.mps, "_default_mps_generator", generator)
    with borrowed_generators():
        generator.manual_seed(1)
    assert torch.rand(4, generator=generator).tolist() == first_draws(77)


def test_work_in_threads_gives_what_it_gives_alone(train_tiny, weights):
    def training():
        return weights(train_tiny(ID).sb3_model)

    def scoring():
        return simulate(coin, ID, 2000), weights(relay_agents.load(SAVED).sb3_model)

    trained, scored = training(), scoring()
    with ThreadPoolExecutor(3) as pool:
        futures = [pool.submit(each) for each in (training, scoring, training)]
    assert [each.result() for each in futures] == [trained, scored, trained]


@contextlib.contextmanager
def borrowed_by_another_thread():
    held, done = threading.Event(), threading.Event()

    def hold():
        with borrowed_generators():
            held.set()
            done.wait(30)

    thread = threading.Thread(target=hold)
    thread.start()
    held.wait()
    try:
        yield thread
    finally:
        done.set()
        thread.join()


def test_ctrl_c_ends_the_wait_for_another_thread(ctrl_c):
    with borrowed_by_another_thread() as thread:
        timer = threading.Timer(0.1, ctrl_c)
        timer.start()
        try:
            with pytest.raises(KeyboardInterrupt):
                borrowed_generators().close()
        finally:
            timer.cancel()
        assert thread.is_alive()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_a_forked_process_does_not_wait_for_a_thread_that_it_lacks():
    with borrowed_by_another_thread():
        if (child := os.fork()) == 0:
            signal.alarm(10)
            with borrowed_generators():
                os._exit(0)
        assert os.waitpid(child, 0)[1] == 0
