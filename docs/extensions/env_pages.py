"""A page for each registered ID: its docstring, its fields and spaces, and a picture."""

import inspect
from pathlib import Path

import gymnasium as gym
from matplotlib.figure import Figure
from matplotlib.image import imsave
from reference_pages import write_page
from sphinx.application import Sphinx

import relay_baselines
import relay_gym

SLOTS, SNRS = 60, (10, 12, 14, 16, 18, 20)  # lower ones leave some systems' limits out of reach


def _draw_frame(env_id: str, file: Path) -> str:
    env, policy = gym.make(env_id, render_mode="rgb_array"), relay_baselines.make("greedy", env_id)
    observation, _ = env.reset(seed=0)
    for _ in range(SLOTS):
        observation, *_ = env.step(policy.predict(observation)[0])
    imsave(file, env.render())
    return f"A frame after {SLOTS} slots of the baseline `greedy`."


def _draw_curves(system: relay_gym.System, file: Path) -> str:
    """A system renders only as text."""
    points = [system.replace(snr_db=snr) for snr in SNRS]
    figure = Figure((6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, style in zip(["exact", *system.baselines()], ("o-", "s--", "^:"), strict=False):
        policies = [relay_baselines.make(name, each) for each in points]
        scores = map(relay_baselines.evaluate, policies, points)
        axes.plot(SNRS, [each.objective for each in scores], style, label=policies[0].label)
    axes.set(xlabel="snr_db", ylabel=f"{system.maximize or system.minimize} per slot")
    axes.legend()
    figure.savefig(file, dpi=110)
    return "The optimum and the system's own rules, scored exactly. A rule may break a limit."


def _page(env_id: str, picture: Path) -> str:
    env = gym.make(env_id)
    problem = env.unwrapped.scenario
    if isinstance(problem, relay_gym.System):
        about, caption = inspect.getdoc(problem), _draw_curves(problem, picture)
    else:
        about, caption = inspect.getdoc(env.unwrapped), _draw_frame(env_id, picture)
    summary, _, rest = about.partition("\nArgs:")[0].partition("\n\n")
    facts = {"make": f'gym.make("{env_id}")', "fields": repr(problem)}
    facts |= {"actions": env.action_space, "observations": env.observation_space.shape}
    rows = "\n".join(f"- {name}: `{value}`" for name, value in facts.items())
    return f"# {env_id}\n\n{summary}\n\n{rows}\n\n![]({picture.name})\n\n{caption}\n\n{rest}\n"


def _write_pages(app: Sphinx) -> None:
    ids = relay_gym.ENV_IDS + relay_gym.SYSTEM_IDS
    listed = "\n".join(ids)
    write_page(
        app, "environments.md", f"# Environments\n\n```{{toctree}}\n:maxdepth: 1\n{listed}\n```"
    )
    for env_id in ids:
        write_page(
            app, f"{env_id}.md", _page(env_id, Path(app.srcdir, "generated", f"{env_id}.png"))
        )


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_pages)
