"""One training run, from a problem to an agent."""

import contextlib
import importlib.util
import io
import math
import platform
import warnings
from collections.abc import Iterator
from importlib import metadata

import relay_gym
from relay_agents.extras import train_extra
from relay_agents.files import DiskFull, StrPath, writing
from relay_agents.training import Settings
from relay_agents.training.agent import Agent, TrainingInterrupted
from relay_agents.training.checkpoints import Checkpointer, Progress
from relay_agents.training.learner import Learner, own_torch_state
from relay_agents.training.relays.traits import as_learned
from relay_agents.training.settings import check_algorithm, settings_for
from relay_agents.training.system_record import SystemRecord
from relay_gym.declared.problem import SystemProblem
from relay_gym.kinds import problem_of
from relay_gym.support import checks
from relay_gym.wrapping.entry import warn_of_wrappers

with train_extra():
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.utils import configure_logger

LOGS_END = "these logs end here, and training goes on"
_RECORD_BYTES = 2000  # of agent.json: more than a checkpoint takes, and an eighth of the rest


def train(
    scenario: object,
    algo: str = "ppo",
    seed: int = 0,
    *,
    steps: int | None = None,
    tuned: bool = True,
    tensorboard: StrPath | None = None,
    progress: Progress | None = None,
    wrapped: bool | None = None,
    **settings: object,
) -> Agent:
    """Train an agent on one core, and return its best checkpoint that keeps the limits.

    The agent learns from samples alone. The scenario's prices and `arrival_credit` are ignored: the
    prices of its limits are learned too. If no checkpoint keeps the limits, this warns and returns
    the nearest. It also warns of an agent that ends below `greedy`, or in a `System` below random
    actions.

    SB3 draws from the global random generators, so `train`, `load`, `load_zip` and `simulate` take
    turns with them: for parallel trainings use processes. Your own draws in another thread still
    change the weights, and a policy or `progress` must not wait for a thread that makes one of
    these calls. The generators are handed back as they were, and no GPU is started. For CUDA and
    Apple's MPS that is tested only with mocks, and for Intel's XPU not at all.

    ## Settings

    The tuned values are TOML files in `training/presets/`, and `agent.settings` has those of a run.

    - `n_envs`, and `episode_slots`: the slot at which episodes restart, or None for never.
    - `random_start`: whether a scenario's queues start anywhere in the buffer. It does not apply
      where the buffer is far larger than the delay limit can use, or than 100 packets.
    - `shape_rewards`, `scale_inputs`: whether rewards are shaped, and inputs scaled.
    - `learn_potential`: whether PPO learns a scenario's post-decision values. False,
      `shape_rewards=False` or a `gamma` above 0 gives the tuned settings of version 0.1.
    - `average_over`, `settle_over`: the last share of the steps over which weights are averaged,
      and within that the share which goes on from the mean with smaller steps. A `System` takes the
      first alone.
    - `anneal_to`: the share of the learning rate that is left at the end.
    - `price_interval`, `price_step`, `price_kick`: the slots between two updates of the prices, and
      the controller's integral and proportional gain.
    - `limit_margin`: the share by which the controller aims below each limit.
    - `checkpoints`: how many are scored after the untrained one; at most 8 if simulated.
      `simulation_slots` is the length of a simulated score.
    - `net_arch`, `activation`: layer widths, and "tanh" or "relu".

    These go to SB3 as they are:

    - All: `learning_rate`, `batch_size`, `gamma`.
    - PPO: `n_steps`, `n_epochs`, `gae_lambda`, `clip_range`, `normalize_advantage`, `ent_coef`,
      `vf_coef`, `max_grad_norm`, `target_kl`, `log_std_init`.
    - DQN and SAC: `buffer_size` (the replay buffer's), `learning_starts`, `tau`, `train_freq`,
      `gradient_steps`, `target_update_interval`.
    - DQN: `exploration_fraction`, `exploration_initial_eps`, `exploration_final_eps`,
      `max_grad_norm`. SAC: `ent_coef`, `target_entropy`.

    Args:
        scenario: A `Scenario` or a `System`; or the ID, file, dict of fields or env of one.
        algo: "ppo"; "dqn" for discrete actions; "sac" for continuous power control.
        seed: Equal seeds give equal weights on one machine, also in threads.
        steps: How many slots to learn from, over all envs, rounded up to whole rollouts. With fewer
            than its tuned number, PPO takes smaller batches.
        tuned: False gives SB3's default settings, on one env with raw inputs and rewards. Prices
            are still learned.
        tensorboard: A folder for SB3's logs, the scores and the prices. It needs `tensorboard`.
        progress: Called with the share that is done, and the checkpoint just taken or None.
        wrapped: An env's wrappers take no part in training. False silences the warning of that.
        settings: Changes to single settings.

    Raises:
        TrainingInterrupted: On Ctrl-C. Its `agent` is the best so far.
    """
    warn_of_wrappers(scenario, wrapped, "train")
    problem = problem_of(scenario)
    algo = check_algorithm(algo, problem)
    seed = checks.whole(0, 2**32 - 1)("seed", seed)
    changes = settings if steps is None else settings | {"steps": steps}
    settings = settings_for(problem, algo, tuned, changes)
    if progress is not None and not callable(progress):
        raise ValueError(f"progress must be a function of (share, checkpoint), not {progress!r}")
    logger = _logger(tensorboard, algo)

    identity = problem.unpriced().identity()
    learner = Learner(as_learned(problem, settings), algo, seed, settings)
    # DQN's randomness is exploration, and no part of what it has learned.
    modes = (True,) if algo == "dqn" else (True, False)
    judge = learner.knowledge.judge(modes, learner.spare_seed)
    with own_torch_state():  # a wait for another thread is no part of the training
        checkpoints = Checkpointer(judge, learner, settings, progress)

        interrupted = False
        try:
            learner.learn(checkpoints, logger)
        except KeyboardInterrupt:
            if checkpoints.best is None:
                raise
            interrupted = True
            checkpoints.cut_short()
        finally:
            if logger is not None:
                logger.close()

        assert checkpoints.best is not None
        assert checkpoints.last is not None
        _, last, last_weights = checkpoints.last
        verdict, best, weights = checkpoints.best
        agent = Agent(
            sb3_model=learner.model_with(problem, weights, best.steps),
            scenario=problem.scenario,
            algo=algo,
            seed=seed,
            settings=settings,
            history=checkpoints.history,
            best=best,
            seconds=checkpoints.seconds,
            interrupted=interrupted,
            versions=_versions(),
            last_model=learner.model_with(problem, last_weights, last.steps),
            channel_digest=identity,
            system=SystemRecord.of(problem) if isinstance(problem, SystemProblem) else None,
        )
    if interrupted:
        raise TrainingInterrupted(agent) from None
    if not best.feasible:
        is_share = all(x.bound for x in problem.limits.values()) and verdict.excess < math.inf
        over = f", {verdict.excess:.2%} over" if is_share else ""
        warnings.warn(
            f"no checkpoint kept the limits: the agent is the nearest one{over}. "
            "Train for more steps, or check that the limits can be met.",
            stacklevel=2,
        )
    if (poor := learner.knowledge.shortfall(best.metrics, judge)) is not None:
        warnings.warn(poor, stacklevel=2)
    return agent


def saved_size(problem: object, algo: str, settings: Settings) -> int:
    """The bytes that an agent's folder will need at most, found by saving an untrained model."""
    learner = Learner(as_learned(problem_of(problem), settings), algo, 0, settings)
    with own_torch_state():
        weights = learner.untrained().policy.state_dict()
    stream = io.BytesIO()
    learner.model_with(problem, weights, 0).save(stream)
    return len(stream.getvalue()) + _RECORD_BYTES * (settings["checkpoints"] + 8)


def _logger(tensorboard: StrPath | None, algo: str) -> Logger | None:
    if tensorboard is None:
        return None
    folder = checks.TEXT("tensorboard", tensorboard)
    if importlib.util.find_spec("tensorboard") is None:
        raise ImportError("TensorBoard logs need the tensorboard package: pip install tensorboard")
    with writing(folder):
        made = configure_logger(tensorboard_log=folder, tb_log_name=algo)
    return _Logs(made.dir, made.output_formats)


class _Logs(Logger):
    """A full disk costs the rest of the logs, and not the agent."""

    def dump(self, step: int = 0) -> None:
        with self._while_there_is_room():
            super().dump(step)

    def close(self) -> None:
        with self._while_there_is_room():
            super().close()

    @contextlib.contextmanager
    def _while_there_is_room(self) -> Iterator[None]:
        try:
            with writing(str(self.dir), LOGS_END):
                yield
        except DiskFull as error:
            self.output_formats = []
            warnings.warn(str(error), stacklevel=1)


def _versions() -> dict[str, str]:
    packages = ("stable-baselines3", "torch", "gymnasium", "numpy")
    own = {"relay-gym": relay_gym.__version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in packages}
